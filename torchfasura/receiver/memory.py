"""Whether a batch of frames fits in memory, asked before any of it is allocated."""

from contextlib import suppress
from pathlib import Path

import psutil
import torch

from torchfasura.core.errors import InputError
from torchfasura.scheme import Scheme

UNCHECKED_BYTES = 2**28
GPU_RESERVE = 2**30  # for the scan and the decoder's scratch, which no batch size changes
HEADROOM, MOST_TOGETHER = 6, 64  # the learned receivers hold more than `frame_bytes`
# Where Linux gives a container's or a batch job's limit: cgroups, versions 2 and 1.
_GROUP_LIMITS = {"": ("", "memory.max"), "memory": ("memory", "memory.limit_in_bytes")}


def frame_bytes(scheme: Scheme, users: int, antennas: int) -> int:
    """About the peak memory of decoding one frame. The measured factors are rounded down."""
    users = min(users, scheme.indices)  # a round has no more candidates
    signals, samples = users * scheme.channel_uses, antennas * scheme.channel_uses
    elements = 3 * signals + 3 * users**2 + 6 * samples + 2 * scheme.indices
    if scheme.pilots == "dft":
        elements += 3 * antennas * scheme.indices
    return 8 * elements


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


def batch_size_for(scheme: Scheme, users: int, antennas: int, device: torch.device) -> int:
    """Frames to decode together. A GPU gains by many, and a CPU, whose cache is small, by none."""
    if device.type == "cpu":
        return 1
    fitting = (free_bytes(device) - GPU_RESERVE) // (
        HEADROOM * frame_bytes(scheme, users, antennas)
    )
    return min(max(fitting, 1), MOST_TOGETHER)


def check_memory(
    scheme: Scheme, users: int, antennas: int, frames: int, device: torch.device
) -> None:
    """Refuse a batch that cannot fit, and say which size to lower."""
    each = frame_bytes(scheme, users, antennas)
    if frames * each <= UNCHECKED_BYTES or frames * each <= (free := free_bytes(device)):
        return
    fitting = free // (2 * each)  # with room for what the estimate leaves out
    fix = f"lower --batch-size (the frames decoded together) to {max(fitting, 1)}"
    raise InputError(
        f"{frames} frame{'s' * (frames != 1)} of {users} users on {antennas} antennas would need "
        f"about {frames * each / 2**30:.1f} GiB, and {device} has {free / 2**30:.1f} free: "
        + (fix if each <= free else "lower --users or --antennas")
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
