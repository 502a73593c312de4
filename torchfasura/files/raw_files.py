"""Samples with no header, as GNU Radio and UHD write them, and the names of their types."""

import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchfasura.core.errors import InputError
from torchfasura.core.limits import MAX_FILE_BYTES
from torchfasura.files.archives import Member
from torchfasura.files.stored import Stored, check_size, mapped

ALIASES = {
    "cf32": ("cfile", "fc32", "32fc", "complex64", "float"),
    "cf64": ("fc64", "64fc", "complex128", "double"),
    "ci16": ("sc16", "cs16", "16sc", "short"),
    "ci8": ("sc8", "cs8", "8sc"),
}
"""What GNU Radio, UHD and others call SigMF's types, in a suffix or an option."""


def sample_type(name: object) -> np.dtype | None:
    """One sample of a SigMF datatype or an alias: a real number, or a pair of them."""
    name = str(name).strip().lower()
    name = next((known for known, aliases in ALIASES.items() if name in aliases), name)
    if not (match := re.fullmatch(r"([cr])(f32|f64|[iu](?:8|16|32))(_le|_be)?", name)):
        return None
    part = f"{'>' if match[3] == '_be' else '<'}{match[2][0]}{int(match[2][1:]) // 8}"
    return np.dtype([("real", part), ("imaginary", part)] if match[1] == "c" else part)


def interleaved(name: str, member: Member, dtype: np.dtype, channels: int) -> Stored:
    """`[samples, channels]`, where the channels take turns sample by sample."""
    if channels < 1 or member.size < 0 or member.size % (channels * dtype.itemsize):
        raise EOFError(f"{member.size} bytes are not whole samples of {channels} channels")
    shape = member.size // (channels * dtype.itemsize), channels
    check_size(name, shape, dtype.itemsize, MAX_FILE_BYTES)
    return replace(mapped(name, member.file, member.start, dtype, shape, "C"), axes="sa")


def open_raw(path: Path, _: ExitStack, datatype: str | None, antennas: int | None) -> list[Stored]:
    """One array. Such a file cannot say what it holds, so its suffix or the caller must."""
    dtype = sample_type(datatype or path.suffix[1:])
    if dtype is None or not dtype.names:
        said = f"{datatype!r} is not a complex type" if datatype else "its kind is not known"
        raise InputError(
            f"{said}. For raw samples give --datatype: cf32 (GNU Radio), ci16 (UHD's default), cu8 "
            "(RTL-SDR) or another of SigMF's. Other files end in .npy, .npz, .mat or .sigmf-meta"
        )
    if antennas is None:
        raise InputError(
            "a raw file does not say how many antennas take turns in it: give --antennas, or name "
            "one file for each antenna"
        )
    member = Member.whole(path)
    with member.open() as stream:
        if b"rx_rate" in stream.read(256):
            raise InputError("it has the headers of GNU Radio's File Meta Sink: detach them")
    # A recorder that is stopped may leave its last sample unfinished.
    spare = member.size % (antennas * dtype.itemsize)
    samples = interleaved(path.name, member._replace(size=member.size - spare), dtype, antennas)
    note = f"{path} ends in {spare} bytes that are no whole sample: check --datatype and --antennas"
    return [replace(samples, notes=(note,) * bool(spare))]
