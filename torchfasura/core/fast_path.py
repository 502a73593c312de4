"""The switch between the fast path and torch's plain operators.

The fast path has compiled kernels. On the CPU it also has shortcuts that branch on the values of
tensors, which on a GPU would make the host wait.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

# What the innermost `pure_torch` block asks for, or None outside any such block.
_pure_torch_setting: ContextVar[bool | None] = ContextVar("pure_torch", default=None)


@contextmanager
def pure_torch(enabled: bool = True) -> Iterator[None]:
    """Inside this block, use only torch's own operators, and none of our compiled kernels.

    The environment variable `TORCHFASURA_PURE_TORCH=1` does the same for a whole program.
    """
    token = _pure_torch_setting.set(enabled)
    try:
        yield
    finally:
        _pure_torch_setting.reset(token)


def on_fast_path(values: Tensor) -> bool:
    """Return True if `values` is on the CPU, and kernels and shortcuts are allowed."""
    return values.device.type == "cpu" and allows_kernels()


def allows_kernels() -> bool:
    """Return True if compiled kernels may run: outside `pure_torch` and `torch.compile`."""
    if torch.compiler.is_compiling():
        return False
    is_pure = _pure_torch_setting.get()
    if is_pure is None:
        is_pure = os.environ.get("TORCHFASURA_PURE_TORCH", "0").lower() not in ("", "0", "false")
    return not is_pure
