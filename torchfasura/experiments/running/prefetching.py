"""Making an experiment's frames ahead of a GPU, which would otherwise wait for slow ones."""

import multiprocessing
import os
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset

from torchfasura.channel import Frame
from torchfasura.core.checks import CPU
from torchfasura.core.tensors import is_on
from torchfasura.receiver.memory import MAX_GPU_BATCH
from torchfasura.serialization.fingerprints import fingerprint

SLOW_SECONDS, MOST_WORKERS = 0.03, 8
Maker = Callable[[int], Frame]


def supplied(
    numbers: Sequence[int],
    make: Maker,
    on_cpu: Callable[[], Maker],
    channel: nn.Module,
    device: torch.device,
) -> Iterator[Frame]:
    """The frames of these numbers, in order. Each depends on its number alone, whoever makes it.

    Args:
        numbers: Of the frames.
        make: Makes one on the device.
        on_cpu: Gives what makes one on the CPU, for worker processes.
        channel: Its effects. If they are on a GPU, or a frame changes them, no worker has a copy.
        device: The receiver's. If it is the CPU, the receiver has a better use for the cores.
    """
    can_fork = "fork" in multiprocessing.get_all_start_methods()
    may_share, before = can_fork and device.type != "cpu" and is_on(channel, CPU), None
    for done, number in enumerate(numbers, 1):
        started = time.perf_counter()
        frame = make(number)
        is_slow = time.perf_counter() - started > SLOW_SECONDS
        yield frame
        workers = min(_cores() - 1, MOST_WORKERS, len(numbers) - done - 1)
        # It takes two slow frames in a row, since the first may only be starting up.
        state = fingerprint(channel) if may_share and is_slow and workers > 0 else None
        if state is not None and state == before:
            yield from _from_workers(numbers[done:], on_cpu(), workers, device)
            return
        before = state


class _Frames(Dataset[dict[str, Any]]):
    def __init__(self, make: Maker) -> None:
        self.make = make

    def __getitem__(self, number: int) -> dict[str, Any]:
        return vars(self.make(number))


def _from_workers(
    numbers: Sequence[int], make: Maker, workers: int, device: torch.device
) -> Iterator[Frame]:
    loader = DataLoader(
        _Frames(make),
        batch_size=None,
        sampler=numbers,
        num_workers=workers,
        prefetch_factor=-(-MAX_GPU_BATCH // workers),
        multiprocessing_context="fork",
        generator=torch.Generator(),  # or it would draw from the caller's
    )
    for fields in loader:
        tensors = {key: value.to(device) for key, value in fields.items() if torch.is_tensor(value)}
        yield Frame(**fields | tensors)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
