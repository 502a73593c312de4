"""An array on disk, whatever its format."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchfasura.errors import InputError
from torchfasura.limits import MAX_ARRAY_BYTES

Index = tuple[slice, ...]


@dataclass(frozen=True)
class Stored:
    """An array on disk. `read` takes one slice for each axis."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[Index], np.ndarray]
    axes: str | None = None
    """What each axis is, where the format says."""

    def whole(self) -> np.ndarray:
        """All of it, if that is within the limit for one array."""
        if math.prod(self.shape) * (8 if self.is_complex else 2) > MAX_ARRAY_BYTES:
            raise InputError(
                f"{self.name} {list(self.shape)} is past the limit of {MAX_ARRAY_BYTES >> 30} GiB"
            )
        return self.read((slice(None),) * len(self.shape))


def check_size(name: str, shape: tuple[int, ...], item_bytes: int, limit: int) -> int:
    """The bytes that a header claims, if they are within the limit."""
    if (size := math.prod(shape) * item_bytes) > limit:
        raise InputError(
            f"{name} claims {size / 2**30:.1f} GiB, past the limit of {limit >> 30}: split it"
        )
    return size


def native(values: np.ndarray) -> np.ndarray:
    """A copy in native byte order, with a pair of real and imaginary fields as complex."""
    if values.dtype.names:
        real, imaginary = values.dtype.names
        return np.asarray(values[real] + 1j * values[imaginary])
    return np.array(values, values.dtype.newbyteorder("="))


def mapped(
    name: str, file: Callable[[], Any], offset: int, dtype: np.dtype, shape: Any, order: Any
) -> Stored:
    """An array that lies raw in `file()`, from byte `offset`."""

    def read(index: Index) -> np.ndarray:
        if not math.prod(shape):
            return np.zeros(shape, dtype)[index]
        # Mapped afresh for each piece, so that pages already read leave our memory.
        values = np.memmap(file(), dtype, "r", offset, shape or (1,), order)
        return native(values.reshape(shape)[index])

    return Stored(name, tuple(shape), dtype.kind == "c" or bool(dtype.names), read)
