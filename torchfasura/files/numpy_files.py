"""The arrays of .npy and .npz files."""

from contextlib import ExitStack
from pathlib import Path

from numpy.lib import format as npy

from torchfasura.core.errors import InputError
from torchfasura.core.limits import MAX_FILE_BYTES
from torchfasura.files.archives import Member, zip_members
from torchfasura.files.stored import Stored, check_size, mapped


def open_npy(path: Path, _: ExitStack) -> list[Stored]:
    """The one array, named after the file."""
    return _array(path.stem, Member.whole(path))


def open_npz(path: Path, stack: ExitStack) -> list[Stored]:
    """Every array of numbers in it."""
    members = {n[:-4]: m for n, m in zip_members(path, stack).items() if n.endswith(".npy")}
    return [array for name, member in members.items() for array in _array(name, member)]


def _array(name: str, member: Member) -> list[Stored]:
    with member.open() as stream:
        first = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if first else npy.read_array_header_2_0
        (shape, fortran, dtype), header = read_header(stream), stream.tell()
    if dtype.hasobject:
        raise InputError(f"{name} is an object array, which needs unpickling: save plain numbers")
    if header + check_size(name, shape, dtype.itemsize, MAX_FILE_BYTES) > member.size:
        raise EOFError(f"{name} is shorter than its header says")
    if dtype.kind not in "biufc":
        return []
    return [mapped(name, member.file, member.start + header, dtype, shape, "F" if fortran else "C")]
