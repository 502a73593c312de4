"""When the compiled kernels run, and on how many threads."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from torchfasura.tensors import has_values

_forced: ContextVar[bool | None] = ContextVar("pure_torch", default=None)


@contextmanager
def pure_torch(enabled: bool = True) -> Iterator[None]:
    """Take the path that CUDA takes, on any device. So does `TORCHFASURA_PURE_TORCH=1`."""
    token = _forced.set(enabled)
    try:
        yield
    finally:
        _forced.reset(token)


def tuned(values: Tensor) -> bool:
    """Whether `values` may take the tuned CPU path, which reads tensors freely."""
    if not has_values(values) or values.device.type != "cpu":
        return False
    forced = _forced.get()
    if forced is None:
        forced = os.environ.get("TORCHFASURA_PURE_TORCH", "0").lower() not in ("", "0", "false")
    return not forced


def in_parallel(work: Callable[[int, int], None], total: int, chunk: int) -> None:
    """Call `work(start, stop)` on chunks of `range(total)`, over torch's number of threads.

    Plain threads survive a fork into loader workers, which Numba's OpenMP pool does not.
    """
    starts = iter(range(0, total, chunk))

    def drain() -> None:
        for start in starts:
            work(start, min(start + chunk, total))

    helpers = min(torch.get_num_threads(), -(-total // chunk)) - 1
    with ThreadPoolExecutor(max(helpers, 1)) as pool:
        running = [pool.submit(drain) for _ in range(helpers)]
        drain()
        for helper in running:
            helper.result()
