"""The arrays of .npy and .npz files."""

from contextlib import ExitStack
from pathlib import Path

from numpy.lib import format as npy

from torchfasura.core.errors import InputError
from torchfasura.core.limits import MAX_FILE_BYTES
from torchfasura.files.archives import Member, zip_members
from torchfasura.files.stored import StoredArray, check_size, map_array


def open_npy(path: Path, _: ExitStack) -> list[StoredArray]:
    """List the one array of a .npy file, which is named after the file."""
    return _map_npy(path.stem, Member.whole(path))


def open_npz(path: Path, stack: ExitStack) -> list[StoredArray]:
    """List the numeric arrays of a .npz file. They can be read until `stack` closes."""
    arrays = []
    for name, member in zip_members(path, stack).items():
        if name.endswith(".npy"):
            arrays += _map_npy(name.removesuffix(".npy"), member)
    return arrays


def _map_npy(name: str, member: Member) -> list[StoredArray]:
    """Read a .npy header, and return a list of that one array, or of none if it is not numeric."""
    with member.open() as stream:
        is_version_1 = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_version_1 else npy.read_array_header_2_0
        shape, is_fortran, dtype = read_header(stream)
        header_bytes = stream.tell()
    if dtype.hasobject:
        raise InputError(f"{name} is an object array, which needs unpickling: save plain numbers")
    if header_bytes + check_size(name, shape, dtype.itemsize, MAX_FILE_BYTES) > member.size:
        raise EOFError(f"{name} is shorter than its header says")
    if dtype.kind not in "biufc":
        return []
    order = "F" if is_fortran else "C"
    return [map_array(name, member.file, member.start + header_bytes, dtype, shape, order)]
