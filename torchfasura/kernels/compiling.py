"""Compiling with Numba, whether or not there is anywhere to keep the result."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba import njit


def numba_kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator that compiles a function with Numba's `njit` and these `options`.

    The kernel releases the GIL, and is cached on disk if any folder can be written.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        """Compile with a disk cache, or else warn and compile without one."""
        try:
            return njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:  # Neither the package's folder nor the home folder can be written.
            _warn_once_of_no_cache()
            return njit(nogil=True, **options)(function)

    return decorate


@cache
def _warn_once_of_no_cache() -> None:
    """Warn that kernels cannot be cached. `cache` makes later calls do nothing."""
    warnings.warn(
        "the compiled kernels cannot be cached, so each run compiles them again: set "
        "NUMBA_CACHE_DIR to a folder that you can write",
        stacklevel=1,
    )


@numba_kernel()
def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Allocate zeros that begin on a 64-byte cache line, so that no vector load straddles two."""
    count = np.prod(np.array(shape))
    buffer = np.zeros(count + 64, dtype)
    offset = (64 - np.int64(buffer.ctypes.data % 64)) % 64 // buffer.itemsize
    return buffer[offset : offset + count].reshape(shape)
