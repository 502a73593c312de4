"""When the fast CPU path runs: compiled kernels, and shortcuts that read tensors freely."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

_forced: ContextVar[bool | None] = ContextVar("pure_torch", default=None)


@contextmanager
def pure_torch(enabled: bool = True) -> Iterator[None]:
    """Use torch's operators alone, and no kernel of ours. So does `TORCHFASURA_PURE_TORCH=1`."""
    token = _forced.set(enabled)
    try:
        yield
    finally:
        _forced.reset(token)


def on_fast_path(values: Tensor) -> bool:
    """Whether `values` may take the fast CPU path, which reads tensors freely."""
    return values.device.type == "cpu" and allows_kernels()


def allows_kernels() -> bool:
    """Whether compiled kernels may run: not under `pure_torch`, nor inside `torch.compile`."""
    if torch.compiler.is_compiling():
        return False
    forced = _forced.get()
    if forced is None:
        forced = os.environ.get("TORCHFASURA_PURE_TORCH", "0").lower() not in ("", "0", "false")
    return not forced
