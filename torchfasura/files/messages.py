"""Messages as text, in hex or bits and one a line, or as an array of bits."""

import math
import re
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchfasura.core.errors import InputError
from torchfasura.core.limits import MAX_MESSAGES, MAX_TEXT_BYTES
from torchfasura.files.arrays import OPENERS, open_arrays
from torchfasura.files.recordings import pick_variable
from torchfasura.files.text import read_text


def read_messages(path: str | Path, length: int, variable: str | None = None) -> Tensor:
    """Read messages from a file, as uint8 bits `[messages, length]`.

    Args:
        path: A .npy, .npz or .mat file with zeros and ones `[messages, length]`, or the transpose.
            Or text with a message on each line, in bits or in hex. Lines that start with # are
            skipped.
        length: Bits in a message.
        variable: Which array, if the file holds several.
    """
    if Path(path).suffix.lower() not in OPENERS:
        return parse_messages(read_text(path, MAX_TEXT_BYTES, lenient=True), length, path)
    with open_arrays(path) as arrays:
        array = pick_variable(path, arrays, variable)
        if len(array.shape) not in (1, 2) or length not in array.shape:
            raise InputError(f"{path} must hold bits [messages, {length}], got {list(array.shape)}")
        _check_count(int(np.prod(array.shape)) // length, path)
        bits = np.atleast_2d(array.whole())
    if ((bits != 0) & (bits != 1)).any():
        raise InputError(f"{path} must hold only 0 and 1")
    rows = bits if bits.shape[1] == length else bits.T
    return torch.from_numpy(np.ascontiguousarray(rows != 0)).byte()


def parse_messages(text: str, length: int, name: object) -> Tensor:
    """Parse text with one message a line into uint8 bits `[messages, length]`.

    A line holds `length` bits, or the same number in hex. Empty lines, and lines that start with #,
    are skipped. Errors call the file `name`.
    """
    # A huge file is refused before it is split. The factor leaves room for blank lines.
    _check_count(text.count("\n") // 4, name)
    digits = math.ceil(length / 4)
    numbers = []
    for line_number, line in enumerate(text.lower().split("\n"), 1):
        word = re.sub(r"[\s_,;\"']", "", line)
        if not word or word.startswith("#"):
            continue
        if re.fullmatch(f"(0b)?[01]{{{length}}}", word):
            numbers.append(int(word, 2))
        elif (
            re.fullmatch(f"[0-9a-f]{{{digits}}}|0x[0-9a-f]+", word) and not int(word, 16) >> length
        ):
            numbers.append(int(word, 16))
        else:
            raise InputError(
                f"{name}, line {line_number}: a message is {length} bits, or a number below "
                f"2^{length} in {digits} hex digits or after 0x; got {line.strip()[:40]!r}"
            )
    _check_count(len(numbers), name, minimum=1)
    bits = "".join(f"{number:0{length}b}" for number in numbers).encode()
    return torch.from_numpy(np.frombuffer(bits, np.uint8).reshape(-1, length) - ord("0"))


def as_hex(bits: Tensor) -> str:
    """Write a message's integer `bits [B]` as `0x` and `ceil(B/4)` hex digits, first bit highest.

    The 0x keeps a spreadsheet from rounding the message as a number.
    """
    number = int("".join(map(str, bits.tolist())), 2)
    digits = math.ceil(len(bits) / 4)
    return f"0x{number:0{digits}x}"


def _check_count(count: int, name: object, minimum: int = 0) -> None:
    """Refuse the file `name` if its `count` of messages is below `minimum` or past the limit."""
    if not minimum <= count <= MAX_MESSAGES:
        raise InputError(f"{name} must hold 1 to {MAX_MESSAGES} messages")
