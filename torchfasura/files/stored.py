"""An array on disk, whatever its format."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from torchfasura.core.errors import InputError
from torchfasura.core.limits import MAX_ARRAY_BYTES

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
    starts: tuple[int, ...] = (0,)
    """The first sample of each stretch that was recorded without a break."""
    depth: int = 0
    """How far it lies inside other things. Unless one is named, the outermost array is meant."""
    notes: tuple[str, ...] = ()
    """What the user should know of how it was read."""
    fields: tuple[Mapping[str, Any], ...] = ()
    """The global metadata of each SigMF recording in it."""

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


def joined(name: str, arrays: Sequence[Stored], axis: int) -> Stored:
    """The arrays one after another along `axis`. Each other axis is cut to the shortest."""
    if len({(len(array.shape), array.is_complex, array.starts) for array in arrays}) > 1:
        listed = ", ".join(f"{array.name} {list(array.shape)}" for array in arrays[:4])
        raise InputError(
            f"{listed} differ in their axes, their kind of number or their capture segments, so "
            "they are not one recording"
        )
    edges = [0, *accumulate(array.shape[axis] for array in arrays)]
    shape = [min(sizes) for sizes in zip(*(array.shape for array in arrays), strict=True)]
    shape[axis] = edges[-1]
    notes = list(dict.fromkeys(note for array in arrays for note in array.notes))
    if lost := sum(math.prod(array.shape) for array in arrays) - math.prod(shape):
        notes.append(
            f"the parts of {name} differ in length: {lost} values at their ends are not read"
        )

    def read(index: Index) -> np.ndarray:
        bounds = [slice(*part.indices(size)) for part, size in zip(index, shape, strict=True)]
        start, stop, pieces = bounds[axis].start, bounds[axis].stop, []
        for number in range(bisect_right(edges, start) - 1, bisect_left(edges, stop)):
            bounds[axis] = slice(max(start - edges[number], 0), stop - edges[number])
            pieces.append(arrays[number].read(tuple(bounds)))
        return np.concatenate(pieces, axis)

    whole = replace(arrays[0], name=name, shape=tuple(shape), read=read, notes=tuple(notes))
    return replace(whole, fields=tuple(each for array in arrays for each in array.fields))


def with_last_axis(array: Stored) -> Stored:
    """The array with one more axis, of size one."""
    return replace(array, shape=(*array.shape, 1), read=lambda at: array.read(at[:-1])[..., None])
