"""How much memory is free, and refusing work that would need more."""

from contextlib import suppress
from pathlib import Path

import psutil
import torch

from torchfasura.core.errors import InputError

UNCHECKED_BYTES = 2**28  # Work that needs at most this many bytes is assumed to fit.
# For each cgroup controller, the folder and the file in which Linux gives the memory limit of a
# container or a batch job. Version 2 of cgroups has the empty name, and version 1 has "memory".
_CGROUP_FILES = {"": ("", "memory.max"), "memory": ("memory", "memory.limit_in_bytes")}


def free_bytes(device: torch.device) -> int:
    """Return how many bytes this process may still allocate on a device."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    process = psutil.Process()
    used = process.memory_info()
    bounds = [psutil.virtual_memory().available, *(limit - used.rss for limit in _cgroup_limits())]
    address_limit = process.rlimit(psutil.RLIMIT_AS)[0] if hasattr(process, "rlimit") else 0
    if address_limit > 0:
        bounds.append(address_limit - used.vms)
    return int(max(min(bounds), 0))


def check_fits(what: str, needed: int, device: torch.device, fix: str) -> None:
    """Raise `InputError` if `needed` bytes are not free on the device.

    The message names the work as `what`, and ends with the advice `fix`.
    """
    if needed <= UNCHECKED_BYTES:
        return
    free = free_bytes(device)
    if needed > free:
        raise InputError(
            f"{what} would need about {needed / 2**30:.1f} GiB, and {device} has "
            f"{free / 2**30:.1f} free: {fix}"
        )


def _cgroup_limits() -> list[int]:
    """Return the memory limits, in bytes, of this process's Linux cgroups and of their parents."""
    limits = []
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller in _CGROUP_FILES:
                mount, name = _CGROUP_FILES[controller]
                for folder in (Path(group), *Path(group).parents):
                    file = Path(f"/sys/fs/cgroup/{mount}/{folder}/{name}")
                    with suppress(OSError, ValueError):  # Without a limit it is missing or "max".
                        limits.append(int(file.read_text()))
    return limits
