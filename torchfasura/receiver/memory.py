"""Whether a batch of frames fits in memory, asked before any of it is allocated."""

import torch

from torchfasura.core.errors import InputError
from torchfasura.core.memory import UNCHECKED_BYTES, free_bytes
from torchfasura.scheme import Scheme

GPU_RESERVE = 2**30  # for the scan and the decoder's scratch, which no batch size changes
HEADROOM, MOST_TOGETHER = 6, 64  # the learned receivers hold more than `frame_bytes`


def frame_bytes(scheme: Scheme, users: int, antennas: int) -> int:
    """About the peak memory of decoding one frame. The measured factors are rounded down."""
    users = min(users, scheme.indices)  # a round has no more candidates
    signals, samples = users * scheme.channel_uses, antennas * scheme.channel_uses
    elements = 3 * signals + 3 * users**2 + 6 * samples + 2 * scheme.indices
    if scheme.pilots == "dft":
        elements += 3 * antennas * scheme.indices
    return 8 * elements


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
