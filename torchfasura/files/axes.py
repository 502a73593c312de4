"""Working out which axis of a stored array holds the frames, the samples and the antennas."""

from itertools import permutations

from torchfasura.core import limits
from torchfasura.files.stored import StoredArray

AXES = {"f": "frames", "s": "samples", "a": "antennas", "c": "real and imaginary parts"}


def possible_axes(array: StoredArray, length: int, offset: int) -> list[str]:
    """List the sensible readings of an array's axes, as strings like `Recording.axes`.

    A frame of `length` samples must fit after `offset`. Frames come before or after the samples and
    antennas, but not between them. Real and imaginary parts come last, if any reading allows that.
    """
    long_axes = [axis for axis, size in enumerate(array.shape) if size != 1]
    parts = "" if array.is_complex else "c"
    letters = "saf"[: max(len(long_axes) - len(parts), 0)] + parts
    if len(letters) != len(long_axes):
        return []
    readings = []
    for order in permutations(letters):
        letter_of_axis = dict(zip(long_axes, order, strict=True))
        axes = "".join(letter_of_axis.get(axis, "-") for axis in range(len(array.shape)))
        has_frames_between = "f" in "".join(order).replace("c", "")[1:-1]
        if not has_frames_between and axes_fit(array, axes, length, offset):
            readings.append(axes)
    return [axes for axes in readings if axes.rstrip("-").endswith("c")] or readings


def axes_fit(array: StoredArray, axes: str, length: int, offset: int) -> bool:
    """Return True if the array, read as `axes`, holds `length` samples after `offset`."""
    sizes = dict(zip(axes, array.shape, strict=True))
    letters = axes.replace("-", "")
    return (
        len(set(letters)) == len(letters)
        and set(letters) <= AXES.keys()
        and all(size == 1 for axis, size in zip(axes, array.shape, strict=True) if axis == "-")
        and sizes.get("s", 0) >= length + offset
        and 1 <= sizes.get("a", 1) <= limits.MAX_ANTENNAS
        and sizes.get("c") == (None if array.is_complex else 2)
    )
