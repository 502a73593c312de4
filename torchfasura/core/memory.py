"""How much memory is free, and refusing work that would need more."""

from contextlib import suppress
from pathlib import Path

import psutil
import torch

from torchfasura.core.errors import InputError

UNCHECKED_BYTES = 2**28
# Where Linux gives a container's or a batch job's limit: cgroups, versions 2 and 1.
_GROUP_LIMITS = {"": ("", "memory.max"), "memory": ("memory", "memory.limit_in_bytes")}


def free_bytes(device: torch.device) -> int:
    """What this process may still allocate on a device."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available, *(most - used.rss for most in _group_limits())]
    if hasattr(process, "rlimit") and (most := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        room.append(most - used.vms)
    return int(max(min(room), 0))


def check_fits(what: str, needed: int, device: torch.device, fix: str) -> None:
    """Refuse work that needs more bytes than the device has free."""
    if needed > UNCHECKED_BYTES and needed > (free := free_bytes(device)):
        raise InputError(
            f"{what} would need about {needed / 2**30:.1f} GiB, and {device} has "
            f"{free / 2**30:.1f} free: {fix}"
        )


def _group_limits() -> list[int]:
    limits = []
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller in _GROUP_LIMITS:
                mount, name = _GROUP_LIMITS[controller]
                for part in (Path(group), *Path(group).parents):
                    with suppress(OSError, ValueError):  # no such file, or "max"
                        limits.append(
                            int(Path(f"/sys/fs/cgroup/{mount}/{part}/{name}").read_text())
                        )
    return limits
