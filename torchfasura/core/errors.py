"""The error for bad input, checks of numbers that raise it, and helpers for other messages."""

import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches

MEMORY_ADVICE = "lower --batch-size (the frames decoded together), --users or --antennas"


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the fix."""


def unknown_name_error(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """Build the error for a `name` that is not among `choices`, suggesting the nearest choice.

    `kind` says what the name should have named, such as "preset".
    """
    choices = sorted(choices)
    nearest = get_close_matches(str(name).lower(), choices, n=1)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    return InputError(f"unknown {kind} {name!r}: {hint}(choose from {', '.join(choices)})")


def warn_caller(message: str) -> None:
    """Issue a warning that points at the nearest calling line outside torchfasura."""
    frame = sys._getframe(1)
    stacklevel = 2
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "torchfasura":
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, stacklevel=stacklevel)


def check_integer(name: str, value: object, least: int, most: int) -> None:
    """Raise `InputError` unless the argument `name` is a whole number from `least` to `most`."""
    is_whole = hasattr(value, "__index__") and not isinstance(value, bool)
    if not is_whole or not least <= value <= most:  # type: ignore[operator]
        raise InputError(f"{name} must be a whole number from {least} to {most}, got {value!r}")


def check_number(name: str, value: object, least: float, most: float) -> None:
    """Raise `InputError` unless the argument `name` is a real number from `least` to `most`."""
    if not hasattr(value, "__float__") or not least <= value <= most:  # type: ignore[operator]
        raise InputError(f"{name} must be a number from {least:g} to {most:g}, got {value!r}")


def is_out_of_memory(error: BaseException) -> bool:
    """Return True if an error says that the host or a device ran out of memory.

    The error's text is searched, because torch has no class of error for the host's memory.
    """
    phrases = "out of memory", "can't allocate memory", "not enough memory", "bad_alloc"
    has_phrase = isinstance(error, RuntimeError) and any(s in str(error).lower() for s in phrases)
    return has_phrase or isinstance(error, MemoryError)
