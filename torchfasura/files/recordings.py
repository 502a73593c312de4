"""Received frames in a user's file: which array, which axis is what, and reading in pieces."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise, permutations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfasura.core import limits
from torchfasura.core.errors import InputError, check_integer, unknown_name_error
from torchfasura.files.arrays import open_arrays
from torchfasura.files.sigmf_files import DATA, META
from torchfasura.files.stored import Stored, joined, with_last_axis

AXES = {"f": "frames", "s": "samples", "a": "antennas", "c": "real and imaginary parts"}
PIECE_ELEMENTS = 2**22  # read at a time, since frames stored last lie scattered through a file


class Stretch(NamedTuple):
    """Samples that were recorded without a break. `row` counts along a frame axis."""

    row: int
    start: int
    stop: int


@dataclass(frozen=True)
class Recording:
    """The frames in an open file, as `open_recording` gives them.

    `len` counts the frames. Iterating reads them a few at a time, and yields each as complex128
    `[length, M]`. Without a frame axis, frames follow each other along the samples.

    Attributes:
        array: The array on disk.
        axes: A letter for each of its axes: f frames, s samples, a antennas, c real and imaginary
            parts. A dash is an axis of size one.
        length: Samples in a frame.
        offset: Leading samples to skip in each capture segment, or in each row of a frame axis.
    """

    array: Stored
    axes: str
    length: int
    offset: int = 0

    @staticmethod
    def of(samples: Tensor | np.ndarray, length: int) -> "Recording":
        """Complex `[samples, M]` that are in memory already, with frames of this length."""
        values = samples.numpy(force=True) if isinstance(samples, Tensor) else np.asarray(samples)
        array = Stored("the samples", values.shape, values.dtype.kind == "c", values.__getitem__)
        return Recording(array, _choose_axes("memory", array, "sa", length, 0), length)

    @property
    def stretches(self) -> list[Stretch]:
        """The rows or capture segments that can hold a frame, each without its first `offset`."""
        if "f" in self.axes:
            return [Stretch(row, self.offset, self.size("s")) for row in range(self.size("f"))]
        spans = pairwise([*self.array.starts, self.size("s")])
        return [
            Stretch(0, a + self.offset, b) for a, b in spans if b - a - self.offset >= self.length
        ]

    def samples(self, row: int, start: int, stop: int) -> Tensor:
        """Any part of it, as complex128 `[stop − start, M]`."""
        return self._read(slice(row, row + 1), slice(start, stop))

    def size(self, axis: str) -> int:
        """The size of the axis with this letter, or 1 if the array has none."""
        return self.array.shape[self.axes.index(axis)] if axis in self.axes else 1

    @property
    def spare_samples(self) -> int:
        """How many samples go unread because no whole frame holds them, not counting `offset`.

        With a frame axis, this is the count in each of its rows.
        """
        if "f" in self.axes:
            return self.size("s") - self.offset - self.length
        read = sum(self.offset + count * self.length for _, count in self._runs())
        return self.size("s") - read

    @property
    def notes(self) -> list[str]:
        """Remarks to show the user on how the file is read, such as that samples are left over."""
        notes, segments = list(self.array.notes), len(self.array.starts)
        if self.spare_samples and self.array.starts != (0,):
            notes.append(
                f"a frame begins each of {segments} capture segments, and {self.spare_samples} "
                "samples outside whole frames are not read. If frames run on, pass --segments false"
            )
        elif self.spare_samples:
            notes.append(f"{self.spare_samples} samples after the last whole frame are not read")
        return notes

    def __len__(self) -> int:
        return sum(count for _, count in self._runs())

    def __iter__(self) -> Iterator[Tensor]:
        """Each frame as complex128 `[n, M]`, which holds any integer or scale exactly."""
        step = max(1, PIECE_ELEMENTS // (self.length * self.size("a")) // 4)
        for start, count in self._runs():
            for first in range(0, count, step):
                last = min(first + step, count)
                along = slice(start + first * self.length, start + last * self.length)
                along = slice(start, start + self.length) if "f" in self.axes else along
                yield from self._read(slice(first, last), along).split(self.length)

    def _runs(self) -> list[tuple[int, int]]:
        """The first sample and the number of frames of each stretch that holds any."""
        if "f" in self.axes:
            return [(self.offset, self.size("f"))]
        return [(start, (stop - start) // self.length) for _, start, stop in self.stretches]

    def _read(self, rows: slice, samples: slice) -> Tensor:
        slices = {"f": rows, "s": samples}
        values = self.array.read(tuple(slices.get(axis, slice(None)) for axis in self.axes))
        order = sorted(range(len(self.axes)), key=lambda axis: "-fsac".index(self.axes[axis]))
        values = values.transpose(order)
        if "c" in self.axes:
            values = values[..., 0] + 1j * values[..., 1].astype(float)
        return torch.from_numpy(np.ascontiguousarray(values, complex).reshape(-1, self.size("a")))


@contextmanager
def open_recording(
    path: str | Path | Sequence[str | Path],
    length: int,
    variable: str | None = None,
    axes: str | None = None,
    offset: int = 0,
    datatype: str | None = None,
    antennas: int | None = None,
    segments: bool = True,
) -> Iterator[Recording]:
    """Open a file and find the frames in it, as a context manager that gives a `Recording`.

    Where several arrays or several readings of the axes fit, the `InputError` lists them.

    Args:
        path: A .npy, .npz, .mat, SigMF or raw file. Several hold different antennas.
        length: Samples in a frame.
        variable: Which array, if several could hold frames.
        axes: A letter for each axis: f frames, s samples, a antennas, c real and imaginary parts.
        offset: Leading samples to skip, in each capture segment.
        datatype: The type of raw samples, such as cf32, ci16 or cu8. By default as the name ends.
        antennas: How many there are in all. One raw file needs this, as they take turns in it.
        segments: Begin a frame at each SigMF capture segment.
    """
    check_integer("offset", offset, 0, limits.MAX_FILE_BYTES)
    paths = _distinct([path] if isinstance(path, str | Path) else path)
    if antennas is not None:
        check_integer("antennas", antennas, len(paths), limits.MAX_ANTENNAS)
    each = antennas // len(paths) if antennas else 1 if len(paths) > 1 else None
    with ExitStack() as stack:
        opened = {file: stack.enter_context(open_arrays(file, (datatype, each))) for file in paths}
        found = [_find(*pair, length, variable, axes, offset) for pair in opened.items()]
        array = found[0] if len(found) == 1 else _side_by_side(found)
        recording = Recording(
            array, _choose_axes(paths[0], array, array.axes, length, offset), length, offset
        )
        if antennas not in (None, recording.size("a")):
            raise InputError(f"the recording has {recording.size('a')} antennas, not {antennas}")
        if not (segments and len(recording)):  # segments too short for a frame mark something else
            recording = replace(recording, array=replace(array, starts=(0,)))
        yield recording


def pick_variable(
    path: object, arrays: Mapping[str, Stored], variable: str | None, flag: str = "--variable"
) -> Stored:
    """The named array, in any letter case, or else the only one that is more than a number."""
    if variable is not None:
        spellings = variable.lower(), variable.lower().replace("/", ".")
        matches = [name for name in arrays if name.lower() in spellings]
        if variable not in arrays and len(matches) != 1:
            raise unknown_name_error(f"array in {path}", variable, arrays)
        return arrays[variable if variable in arrays else matches[0]]
    choices = [array for array in arrays.values() if math.prod(array.shape) > 1]
    if not choices:
        raise InputError(f"{path} holds no array of numbers")
    depth = min(array.depth for array in choices)
    outermost = [array for array in choices if array.depth == depth]
    if len(outermost) > 1:
        listed = ", ".join(f"{array.name} {list(array.shape)}" for array in outermost[:20])
        raise InputError(f"{path} holds several arrays: choose with {flag} from {listed}")
    (array,) = outermost
    note = f"{path} is read as {array.name}: {flag} names another array, such as {choices[-1].name}"
    return replace(array, notes=array.notes + (note,) * (choices[-1] is not array))


def read_variable(path: str | Path, variable: str | None) -> np.ndarray:
    """The whole array that a channel effect's `variable` names, or else the file's only one."""
    with open_arrays(path) as arrays:
        return pick_variable(path, arrays, variable, flag="variable").whole()


def _distinct(paths: Sequence[str | Path]) -> list[Path]:
    """A wildcard names both files of a SigMF pair, which are one recording."""
    files = [Path(path) for path in paths]
    files = [f for f in files if f.suffix != DATA or f.with_suffix(META) not in files]
    if not 1 <= len({file.resolve() for file in files}) == len(files) <= limits.MAX_ANTENNAS:
        raise InputError(f"name 1 to {limits.MAX_ANTENNAS} files, and each of them once")
    return files


def _find(
    path: Path,
    arrays: Mapping[str, Stored],
    length: int,
    variable: str | None,
    axes: str | None,
    offset: int,
) -> Stored:
    """The array of a file that holds frames, with its axes named."""
    fitting = {name: a for name, a in arrays.items() if _layouts(a, length, offset)}
    if variable is None and {"received", "format_version"} <= arrays.keys():
        variable = "received"  # frames that `simulate` saved
        axes = axes or ("fsa" if len(arrays[variable].shape) == 3 else None)
    array = pick_variable(path, arrays if variable or not fitting else fitting, variable)
    return replace(array, axes=_choose_axes(path, array, axes or array.axes, length, offset))


def _side_by_side(arrays: list[Stored]) -> Stored:
    axes = arrays[0].axes or ""
    if any(array.axes != axes for array in arrays):
        raise InputError("the files differ in their axes: save them alike, or give --axes")
    if "a" not in axes:
        axes, arrays = axes + "a", [with_last_axis(array) for array in arrays]
    return replace(joined("the recording", arrays, axes.index("a")), axes=axes)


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
