"""Compiling with Numba, whether or not there is anywhere to keep the result."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import njit


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator for a kernel that releases the GIL, and is cached on disk if it can be."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # neither the package's folder nor the user's home can be written
            _warn_once()
            return njit(nogil=True, **options)(function)

    return decorate


@cache
def _warn_once() -> None:
    warnings.warn(
        "the compiled kernels cannot be cached, so each run compiles them again: set "
        "NUMBA_CACHE_DIR to a folder that you can write",
        stacklevel=1,
    )


@compiled()
def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that begin on a cache line, so that no vector load straddles two."""
    count = np.prod(np.array(shape))
    space = np.zeros(count + 64, dtype)
    skipped = (64 - np.int64(space.ctypes.data % 64)) % 64 // space.itemsize
    return space[skipped : skipped + count].reshape(shape)
