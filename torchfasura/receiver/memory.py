"""Whether a batch of frames fits in memory, and what to do if it does not."""

import gc
import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch

from torchfasura.core.errors import InputError, is_out_of_memory
from torchfasura.core.limits import MAX_BATCH
from torchfasura.core.memory import UNCHECKED_BYTES, free_bytes
from torchfasura.scheme import Scheme

GPU_RESERVE = 2**30  # for the scan and the decoder's scratch, which no batch size changes
HEADROOM, MAX_GPU_BATCH = 6, 64  # the learned receivers hold more than `frame_bytes`
Item = TypeVar("Item")
Result = TypeVar("Result")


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
    return min(max(fitting, 1), MAX_GPU_BATCH)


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


class OomBatchSplitter:
    """Works through batches, and halves them for good whenever memory runs out.

    No estimate of a batch's memory can know what a user's stage holds.
    """

    def __init__(self) -> None:
        self.size = MAX_BATCH

    def run(
        self, work: Callable[[Sequence[Item]], list[Result]], items: Sequence[Item]
    ) -> list[Result]:
        """A result for each item, from calls of `work` on as many at a time as fit."""
        results: list[Result] = []
        while batch := items[len(results) :][: self.size]:
            try:
                results += work(batch)
                continue
            except (MemoryError, RuntimeError) as error:
                if len(batch) == 1 or not is_out_of_memory(error):
                    raise
            gc.collect()  # Only now is the traceback gone, with the tensors that it held.
            self.size = (len(batch) + 1) // 2
            warnings.warn(f"out of memory: going on with batches of {self.size}", stacklevel=1)
        return results
