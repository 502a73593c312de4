"""Arrays in .npy, .npz, .mat and SigMF files, opened without reading or unpickling them."""

import json
import math
import shutil
import struct
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from torchfasura.errors import InputError
from torchfasura.files.text import existing, read_text
from torchfasura.limits import MAX_ARRAY_BYTES, MAX_FILE_BYTES, MAX_TEXT_BYTES

SIGMF = (".sigmf-meta", ".sigmf-data", ".sigmf")
SUFFIXES = (".npy", ".npz", ".mat", *SIGMF)
_DAMAGE = (OSError, EOFError, KeyError, IndexError, TypeError, ValueError, struct.error, zlib.error)
Index = tuple[slice, ...]


@dataclass(frozen=True)
class Stored:
    """An array on disk. `read` takes one slice for each axis."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    read: Callable[[Index], np.ndarray]
    axes: str | None = None
    """What each axis is, where the format says."""

    def whole(self) -> np.ndarray:
        """All of it, if that is within the limit for one array."""
        if math.prod(self.shape) * (8 if self.is_complex else 2) > MAX_ARRAY_BYTES:
            raise InputError(
                f"{self.name} {list(self.shape)} is past the limit of {MAX_ARRAY_BYTES >> 30} GiB"
            )
        return self.read((slice(None),) * len(self.shape))


@contextmanager
def open_arrays(path: str | Path) -> Iterator[dict[str, Stored]]:
    """The numeric arrays of a file, by name. MATLAB arrays have MATLAB's order of axes."""
    path, suffix = existing(path), Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{path} is not of a known kind: use {', '.join(SUFFIXES)}")
    opener = {".npy": _npy, ".npz": _npz, ".mat": _mat}.get(suffix, _sigmf)
    with ExitStack() as stack:
        arrays = _guarded(path, opener, path, stack)
        yield {a.name: replace(a, read=partial(_guarded, path, a.read)) for a in arrays}


def _guarded(path: Path, action: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return action(*arguments)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (*_DAMAGE, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is truncated or damaged ({error}): copy or save it again"
        ) from None


def _check_size(name: str, shape: tuple[int, ...], item_bytes: int, limit: int) -> int:
    if (size := math.prod(shape) * item_bytes) > limit:
        raise InputError(
            f"{name} claims {size / 2**30:.1f} GiB, past the limit of {limit >> 30}: split it"
        )
    return size


def _numbers(values: np.ndarray) -> np.ndarray:
    """Native byte order, and MATLAB's pairs of real and imaginary fields as complex."""
    if values.dtype.names:
        real, imaginary = values.dtype.names
        return np.asarray(values[real] + 1j * values[imaginary])
    return np.array(values, values.dtype.newbyteorder("="))


def _mapped(
    name: str, file: Callable[[], Any], offset: int, dtype: np.dtype, shape: Any, order: Any
) -> Stored:
    def read(index: Index) -> np.ndarray:
        if not math.prod(shape):
            return np.zeros(shape, dtype)[index]
        # Mapped afresh for each piece, so that pages already read leave our memory.
        return _numbers(
            np.memmap(file(), dtype, "r", offset, shape or (1,), order).reshape(shape)[index]
        )

    return Stored(name, tuple(shape), dtype.kind == "c" or bool(dtype.names), read)


def _npy_member(
    name: str, stream: IO[bytes], size: int, file: Callable[[], Any], start: int
) -> list[Stored]:
    first = npy.read_magic(stream) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
        stream
    )
    if dtype.hasobject:
        raise InputError(
            f"{name} is an object array, which would need unpickling: save plain numbers"
        )
    if stream.tell() + _check_size(name, shape, dtype.itemsize, MAX_FILE_BYTES) > size:
        raise EOFError(f"{name} is shorter than its header says")
    if dtype.kind not in "biufc":
        return []
    return [_mapped(name, file, start + stream.tell(), dtype, shape, "F" if fortran else "C")]


def _npy(path: Path, _: ExitStack) -> list[Stored]:
    with path.open("rb") as stream:
        return _npy_member(path.stem, stream, path.stat().st_size, lambda: path, 0)


def _npz(path: Path, stack: ExitStack) -> list[Stored]:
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
        if not member.filename.endswith(".npy"):
            continue
        file, start = partial(unpacked, member), 0
        if member.compress_type == zipfile.ZIP_STORED:
            with path.open("rb") as raw:
                raw.seek(member.header_offset + 26)  # the lengths of the name and the extra field
                file, start = (
                    partial(Path, path),
                    member.header_offset + 30 + sum(struct.unpack("<2H", raw.read(4))),
                )  # type: ignore[arg-type]
        with archive.open(member) as stream:
            arrays += _npy_member(member.filename[:-4], stream, member.file_size, file, start)
    return arrays


def _mat(path: Path, stack: ExitStack) -> list[Stored]:
    import h5py

    if not h5py.is_hdf5(path):
        return _mat5(path)
    arrays = []

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#"):
            return
        paired = len(item.dtype.names or ()) == 2
        if item.attrs.get("MATLAB_class") != b"char" and (paired or item.dtype.kind in "biufc"):
            _check_size(name, item.shape, item.dtype.itemsize, MAX_FILE_BYTES)
            read = lambda index: _numbers(np.asarray(item[index[::-1]])).T  # noqa: E731
            arrays.append(Stored(name, item.shape[::-1], paired or item.dtype.kind == "c", read))

    stack.enter_context(h5py.File(path, "r")).visititems(visit)
    return arrays


def _mat5(path: Path) -> list[Stored]:
    """Version 5 has no partial reads, so each variable is loaded whole."""
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    try:
        listed = [
            entry
            for entry in whosmat(path)
            if entry[2] not in ("char", "cell", "struct", "sparse", "object")
        ]
        for name, shape, kind in listed:
            _check_size(name, shape, {"double": 8, "single": 4}.get(kind, 1), MAX_ARRAY_BYTES)
        loaded = loadmat(path, variable_names=[name for name, *_ in listed])
    except (MatReadError, NotImplementedError) as error:
        raise EOFError(error) from None
    return [
        Stored(
            name,
            values.shape,
            values.dtype.kind == "c",
            partial(lambda v, i: _numbers(v[i]), values),
        )
        for name, values in loaded.items()
        if isinstance(values, np.ndarray) and values.dtype.kind in "biufc"
    ]


def _sigmf(path: Path, stack: ExitStack) -> list[Stored]:
    from sigmf.error import SigMFError
    from sigmf.sigmffile import dtype_info

    if path.suffix.lower() == ".sigmf":
        metadata, data, start, size = _sigmf_archive(path)
    else:
        metadata = json.loads(read_text(_partner(path, ".sigmf-meta"), MAX_TEXT_BYTES))
        named = metadata["global"].get("core:dataset")
        data = (
            existing(path.with_name(Path(named).name)) if named else _partner(path, ".sigmf-data")
        )
        start, size = 0, data.stat().st_size
    fields = metadata["global"]
    headers = [capture.get("core:header_bytes", 0) for capture in metadata.get("captures", [])] or [
        0
    ]
    if any(headers[1:]):
        raise InputError("captures with headers between them are not read: join their samples")
    start, size = start + headers[0], size - headers[0] - fields.get("core:trailing_bytes", 0)
    try:
        info = dtype_info(fields["core:datatype"].lower())
    except SigMFError as error:
        raise InputError(f"core:datatype is not understood: {error}") from None
    if not info["is_complex"] or info["is_unsigned"]:
        raise InputError(f"core:datatype is {fields['core:datatype']}: use cf32, ci16 or the like")
    channels, dtype = int(fields.get("core:num_channels", 1)), np.dtype(info["sample_dtype"])
    if channels < 1 or size % (channels * dtype.itemsize):
        raise EOFError(f"{size} bytes are not whole samples of {channels} channels")
    shape = size // (channels * dtype.itemsize), channels
    _check_size("the recording", shape, dtype.itemsize, MAX_FILE_BYTES)
    return [replace(_mapped("samples", lambda: data, start, dtype, shape, "C"), axes="sa")]


def _sigmf_archive(path: Path) -> tuple[Any, Path, int, int]:
    import tarfile

    try:
        with tarfile.open(path, "r:") as archive:
            members = {Path(member.name).suffix.lower(): member for member in archive}
            stream, data = archive.extractfile(members[".sigmf-meta"]), members[".sigmf-data"]
            return (
                json.loads(stream.read(MAX_TEXT_BYTES) if stream else b""),
                path,
                data.offset_data,
                data.size,
            )
    except tarfile.TarError as error:
        raise EOFError(error) from None


def _partner(path: Path, suffix: str) -> Path:
    """The other file of a SigMF pair, in any letter case."""
    partners = (
        p for p in path.parent.iterdir() if p.stem == path.stem and p.suffix.lower() == suffix
    )
    return existing(next(partners, path.with_suffix(suffix)))
