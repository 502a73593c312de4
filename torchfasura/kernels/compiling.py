"""Compiling with Numba, whether or not there is anywhere to keep the result."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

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
