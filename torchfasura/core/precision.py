"""Keeping matrix products at full single precision, whatever torch has been told."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# The setting belongs to the whole process, so only the last thread to finish may restore it.
_lock = threading.Lock()
_restorers: list[Callable[[], None]] = []


@contextmanager
def full_precision_products() -> Iterator[None]:
    """Turn off TF32 and bfloat16 in float32 matrix products, and restore the setting afterwards.

    `torch.set_float32_matmul_precision("high")` rounds the factors to 10 bits. A Gram matrix is
    then no longer positive definite, and its Cholesky factorisation can fail.
    """
    with _lock:
        _restorers.append(_set_full_precision())
    try:
        yield
    finally:
        with _lock:
            _restorers.pop()()


def with_full_precision_products(
    function: Callable[Arguments, Result],
) -> Callable[Arguments, Result]:
    """Make a function run under `full_precision_products`, except while it is being compiled."""

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling():  # a graph cannot hold a change of a global setting
            return function(*arguments, **keywords)
        with full_precision_products():
            return function(*arguments, **keywords)

    return call


def _set_full_precision() -> Callable[[], None]:
    """Ask torch for full precision, and return a function that restores the user's setting."""
    # From version 2.9, torch has a setting for each backend beside the common one.
    backends: list[Any] = []
    if hasattr(torch.backends, "fp32_precision"):
        backends = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    saved = [backend.fp32_precision for backend in backends]
    try:
        common = torch.get_float32_matmul_precision()
    except RuntimeError:  # the user has set the backends, and left the common setting alone
        common = "highest"
    if common == "highest" and {*saved} <= {"none", "ieee"}:
        return lambda: None
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(common)
        for backend, precision in zip(backends, saved, strict=True):
            is_inherited = precision == torch.backends.fp32_precision  # type: ignore[attr-defined]
            backend.fp32_precision = "none" if is_inherited else precision

    return restore
