"""Received frames in a user's file: which array, which axis is what, and reading in pieces."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import permutations
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchfasura import limits
from torchfasura.errors import InputError, check_integer, unknown
from torchfasura.files.arrays import open_arrays
from torchfasura.files.stored import Stored

AXES = {"f": "frames", "s": "samples", "a": "antennas", "c": "real and imaginary parts"}
PIECE_ELEMENTS = 2**22  # read at a time, since frames stored last lie scattered through a file


@dataclass(frozen=True)
class Recording:
    """Frames of `length` samples. Without a frame axis, they follow each other along the samples.

    `axes` has a letter for each axis of the array: see `AXES`. A dash is an axis of size one.
    """

    array: Stored
    axes: str
    length: int
    offset: int = 0

    def size(self, axis: str) -> int:
        """The size of an axis, and 1 for one that the array lacks."""
        return self.array.shape[self.axes.index(axis)] if axis in self.axes else 1

    @property
    def spare_samples(self) -> int:
        """Samples after the last whole frame, which are not read."""
        left = self.size("s") - self.offset
        return left - self.length if "f" in self.axes else left % self.length

    def __len__(self) -> int:
        return self.size("f") if "f" in self.axes else (self.size("s") - self.offset) // self.length

    def __iter__(self) -> Iterator[Tensor]:
        """Each frame as complex128 `[n, M]`, which holds any integer or scale exactly."""
        step = max(1, PIECE_ELEMENTS // (self.length * self.size("a")) // 4)
        for first in range(0, len(self), step):
            yield from self._read(first, min(step, len(self) - first))

    def _read(self, first: int, count: int) -> Tensor:
        stacked = "f" in self.axes
        start = self.offset + (0 if stacked else first * self.length)
        slices = {
            "f": slice(first, first + count),
            "s": slice(start, start + self.length * (1 if stacked else count)),
        }
        values = self.array.read(tuple(slices.get(axis, slice(None)) for axis in self.axes))
        order = sorted(range(len(self.axes)), key=lambda axis: "-fsac".index(self.axes[axis]))
        values = values.transpose(order)
        if "c" in self.axes:
            values = values[..., 0] + 1j * values[..., 1].astype(float)
        frames = np.ascontiguousarray(values, complex).reshape(count, self.length, self.size("a"))
        return torch.from_numpy(frames)


@contextmanager
def open_recording(
    path: str | Path,
    length: int,
    variable: str | None = None,
    axes: str | None = None,
    offset: int = 0,
) -> Iterator[Recording]:
    """Find the frames in a file. Where there is a choice, the error lists it.

    Args:
        path: A .npy, .npz, .mat or SigMF file.
        length: Samples in a frame.
        variable: Which array, if several could hold frames.
        axes: A letter for each axis: f frames, s samples, a antennas, c real and imaginary parts.
        offset: Leading samples to skip.
    """
    check_integer("offset", offset, 0, limits.MAX_FILE_BYTES)
    with open_arrays(path) as arrays:
        fitting = {name: a for name, a in arrays.items() if _layouts(a, length, offset)}
        if variable is None and {"received", "format_version"} <= arrays.keys():
            variable = "received"  # frames that `simulate` saved
            axes = axes or ("fsa" if len(arrays[variable].shape) == 3 else None)
        array = pick_variable(path, arrays if variable or not fitting else fitting, variable)
        axes = axes or array.axes
        yield Recording(array, _choose_axes(path, array, axes, length, offset), length, offset)


def pick_variable(
    path: object, arrays: Mapping[str, Stored], variable: str | None, flag: str = "--variable"
) -> Stored:
    """The named array, in any letter case, or else the only one that is more than a number."""
    if variable is not None:
        matches = [name for name in arrays if name.lower() == variable.lower()]
        if variable not in arrays and len(matches) != 1:
            raise unknown(f"array in {path}", variable, arrays)
        return arrays[variable if variable in arrays else matches[0]]
    choices = [array for array in arrays.values() if math.prod(array.shape) != 1]
    if not choices:
        raise InputError(f"{path} holds no array of numbers: save one outside any struct or cell")
    if len(choices) > 1:
        listed = ", ".join(f"{array.name} {list(array.shape)}" for array in choices)
        raise InputError(f"{path} holds several arrays: choose with {flag} from {listed}")
    return choices[0]


def _choose_axes(path: object, array: Stored, axes: str | None, length: int, offset: int) -> str:
    what = f"{array.name} {list(array.shape)} in {path}"
    if axes is not None:
        axes = axes.lower()
        if len(axes) != len(array.shape) or not _fits(array, axes, length, offset):
            legend = ", ".join(f"{letter} {name}" for letter, name in AXES.items())
            raise InputError(
                f"{what} cannot be read as {axes!r} ({legend}) with {length} samples after an "
                f"offset of {offset}, and 1 to {limits.MAX_ANTENNAS} antennas"
            )
        return axes
    choices = _layouts(array, length, offset)
    if not choices and not array.is_complex and 2 not in array.shape:
        raise InputError(f"{what} is real: save complex samples, or add a real/imaginary axis of 2")
    if not choices:
        raise InputError(
            f"{what} has no axis of {length + offset} samples or more beside 1 to "
            f"{limits.MAX_ANTENNAS} antennas: check the scheme and --offset"
        )
    if len(choices) > 1:
        described = (
            f"--axes {axes} ({len(found)} frames, {found.size('a')} antennas)"
            for axes in choices
            for found in [Recording(array, axes, length, offset)]
        )
        raise InputError(f"the axes of {what} are ambiguous: choose {' or '.join(described)}")
    return choices[0]


def _layouts(array: Stored, length: int, offset: int) -> list[str]:
    """Every sensible reading of the axes. Frames come first or last, and parts last if they can."""
    long = [axis for axis, size in enumerate(array.shape) if size != 1]
    letters = "saf"[: max(len(long) - (not array.is_complex), 0)] + "c" * (not array.is_complex)
    layouts = []
    for order in permutations(letters) if len(letters) == len(long) else ():
        named = dict(zip(long, order, strict=True))
        axes = "".join(named.get(axis, "-") for axis in range(len(array.shape)))
        if "f" not in "".join(order).replace("c", "")[1:-1] and _fits(array, axes, length, offset):
            layouts.append(axes)
    return [axes for axes in layouts if axes.rstrip("-").endswith("c")] or layouts


def _fits(array: Stored, axes: str, length: int, offset: int) -> bool:
    sizes = dict(zip(axes, array.shape, strict=True))
    named = axes.replace("-", "")
    return (
        len(set(named)) == len(named)
        and set(named) <= AXES.keys()
        and all(size == 1 for axis, size in zip(axes, array.shape, strict=True) if axis == "-")
        and sizes.get("s", 0) >= length + offset
        and 1 <= sizes.get("a", 1) <= limits.MAX_ANTENNAS
        and sizes.get("c") == (None if array.is_complex else 2)
    )
