"""The error that bad input raises, and helpers that word it."""

import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches

MEMORY_ADVICE = "lower --batch-size (the frames decoded together), --users or --antennas"


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the fix."""


def unknown_name_error(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`, with the nearest one suggested."""
    choices = sorted(choices)
    nearest = get_close_matches(str(name).lower(), choices, n=1)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    return InputError(f"unknown {kind} {name!r}: {hint}(choose from {', '.join(choices)})")


def warn_caller(message: str) -> None:
    """Give a warning at the line of the caller's program, however deep in torchfasura it arose."""
    frame = sys._getframe(1)
    stacklevel = 2
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "torchfasura":
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, stacklevel=stacklevel)


def check_integer(name: str, value: object, least: int, most: int) -> None:
    """Refuse anything but a whole number from `least` to `most`."""
    whole = hasattr(value, "__index__") and not isinstance(value, bool)
    if not whole or not least <= value <= most:  # type: ignore[operator]
        raise InputError(f"{name} must be a whole number from {least} to {most}, got {value!r}")


def check_number(name: str, value: object, least: float, most: float) -> None:
    """Refuse anything but a real number from `least` to `most`, and so NaN too."""
    if not hasattr(value, "__float__") or not least <= value <= most:  # type: ignore[operator]
        raise InputError(f"{name} must be a number from {least:g} to {most:g}, got {value!r}")


def is_out_of_memory(error: BaseException) -> bool:
    """Whether the host or a device ran out of memory. For the host, torch has no class of error."""
    signs = "out of memory", "can't allocate memory", "not enough memory", "bad_alloc"
    by_text = isinstance(error, RuntimeError) and any(s in str(error).lower() for s in signs)
    return by_text or isinstance(error, MemoryError)
