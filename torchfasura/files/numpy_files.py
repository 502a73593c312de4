"""The arrays of .npy and .npz files."""

import shutil
import struct
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

from numpy.lib import format as npy

from torchfasura.errors import InputError
from torchfasura.files.stored import Stored, check_size, mapped
from torchfasura.limits import MAX_FILE_BYTES


def open_npy(path: Path, _: ExitStack) -> list[Stored]:
    """The one array, named after the file."""
    with path.open("rb") as stream:
        return _member(path.stem, stream, path.stat().st_size, lambda: path, 0)


def open_npz(path: Path, stack: ExitStack) -> list[Stored]:
    """Plain members are read in place. A compressed one is unpacked to disk when first read."""
    archive = stack.enter_context(zipfile.ZipFile(path))

    @cache
    def unpacked(member: zipfile.ZipInfo) -> IO[bytes]:
        scratch = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        with archive.open(member) as stream:
            shutil.copyfileobj(stream, scratch)
        scratch.flush()
        return scratch

    arrays = []
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            plain = member.compress_type == zipfile.ZIP_STORED
            file: Callable[[], Any] = partial(Path, path) if plain else partial(unpacked, member)
            start = _data_start(path, member) if plain else 0
            with archive.open(member) as stream:
                arrays += _member(member.filename[:-4], stream, member.file_size, file, start)
    return arrays


def _data_start(path: Path, member: zipfile.ZipInfo) -> int:
    with path.open("rb") as raw:
        raw.seek(member.header_offset + 26)  # the lengths of the name and the extra field
        return member.header_offset + 30 + int(sum(struct.unpack("<2H", raw.read(4))))


def _member(
    name: str, stream: IO[bytes], size: int, file: Callable[[], Any], start: int
) -> list[Stored]:
    first = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
    shape, fortran, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(f"{name} is an object array, which needs unpickling: save plain numbers")
    if stream.tell() + check_size(name, shape, dtype.itemsize, MAX_FILE_BYTES) > size:
        raise EOFError(f"{name} is shorter than its header says")
    if dtype.kind not in "biufc":
        return []
    return [mapped(name, file, start + stream.tell(), dtype, shape, "F" if fortran else "C")]
