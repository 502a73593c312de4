"""The samples of a SigMF recording: a pair of files, or an archive."""

import json
import tarfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchfasura.errors import InputError
from torchfasura.files.stored import Stored, check_size, mapped
from torchfasura.files.text import decode_text, existing, read_text
from torchfasura.limits import MAX_FILE_BYTES, MAX_TEXT_BYTES


class _Dataset(NamedTuple):
    metadata: Any
    file: Path
    start: int
    size: int


def open_sigmf(path: Path, _: ExitStack) -> list[Stored]:
    """One array, `[samples, channels]`."""
    metadata, file, start, size = (_archive if path.suffix.lower() == ".sigmf" else _pair)(path)
    fields = metadata["global"]
    headers = [capture.get("core:header_bytes", 0) for capture in metadata.get("captures", [])]
    if any(headers[1:]):
        raise InputError("captures with headers between them are not read: join their samples")
    size -= sum(headers) + fields.get("core:trailing_bytes", 0)
    channels, dtype = int(fields.get("core:num_channels", 1)), _dtype(fields["core:datatype"])
    if channels < 1 or size % (channels * dtype.itemsize):
        raise EOFError(f"{size} bytes are not whole samples of {channels} channels")
    shape = size // (channels * dtype.itemsize), channels
    check_size("the recording", shape, dtype.itemsize, MAX_FILE_BYTES)
    samples = mapped("samples", lambda: file, start + sum(headers), dtype, shape, "C")
    return [replace(samples, axes="sa")]


def _dtype(datatype: str) -> np.dtype:
    from sigmf.error import SigMFError
    from sigmf.sigmffile import dtype_info

    try:
        info = dtype_info(str(datatype).lower())
    except SigMFError as error:
        raise InputError(f"core:datatype is not understood: {error}") from None
    if not info["is_complex"] or info["is_unsigned"]:
        raise InputError(f"core:datatype is {datatype}: use cf32, ci16 or the like")
    return np.dtype(info["sample_dtype"])


def _pair(path: Path) -> _Dataset:
    metadata = json.loads(read_text(_partner(path, ".sigmf-meta"), MAX_TEXT_BYTES))
    named = metadata["global"].get("core:dataset")
    file = existing(path.with_name(Path(named).name)) if named else _partner(path, ".sigmf-data")
    return _Dataset(metadata, file, 0, file.stat().st_size)


def _partner(path: Path, suffix: str) -> Path:
    """The other file of a pair, in any letter case."""
    named = (other for other in path.parent.iterdir() if other.stem == path.stem)
    partners = (other for other in named if other.suffix.lower() == suffix)
    return existing(next(partners, path.with_suffix(suffix)))


def _archive(path: Path) -> _Dataset:
    try:
        with tarfile.open(path, "r:") as archive:
            members = {Path(member.name).suffix.lower(): member for member in archive}
            stream, data = archive.extractfile(members[".sigmf-meta"]), members[".sigmf-data"]
            text = decode_text(stream.read(MAX_TEXT_BYTES) if stream else b"", path)
    except tarfile.TarError as error:
        raise EOFError(error) from None
    return _Dataset(json.loads(text), path, data.offset_data, data.size)
