"""The members of zip and tar archives, as stretches of bytes that can be mapped."""

import shutil
import struct
import tarfile
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, lru_cache, partial
from io import BufferedReader
from pathlib import Path
from typing import Any, NamedTuple

from torchfasura.core.limits import MAX_FILE_BYTES
from torchfasura.files.stored import check_size


class Member(NamedTuple):
    """A file inside an archive, or a plain file, as a range of bytes on disk.

    Attributes:
        file: Returns the path that holds the bytes. A compressed member is unpacked to a temporary
            file on the first call.
        start: The position of the first byte in that file.
        size: The number of bytes.
        open: Returns a stream of the bytes, for reading a header without unpacking the rest.
    """

    file: Callable[[], Any]
    start: int
    size: int
    open: Callable[[], Any]

    @classmethod
    def whole(cls, path: Path) -> "Member":
        """Describe all of a plain file, which is in no archive."""
        return cls(lambda: path, 0, path.stat().st_size, partial(path.open, "rb"))


def zip_members(path: Path, stack: ExitStack) -> dict[str, Member]:
    """Return the members of a zip archive by name. They can be read until `stack` closes."""
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = {}
    for entry in archive.infolist():
        stream = partial(archive.open, entry)
        if entry.compress_type != zipfile.ZIP_STORED:
            members[entry.filename] = _compressed_member(
                entry.filename, entry.file_size, stream, stack
            )
            continue
        with path.open("rb") as raw:
            # The 30 bytes of a header end with the lengths of the name and the extra field.
            raw.seek(entry.header_offset + 26)
            start = entry.header_offset + 30 + sum(struct.unpack("<2H", raw.read(4)))
        file = partial(
            _verify_zip_member, path, entry.filename, path.resolve(), path.stat().st_mtime_ns
        )
        members[entry.filename] = Member(file, start, entry.file_size, stream)
    return members


def tar_members(path: Path, stack: ExitStack) -> dict[str, Member]:
    """Return the files in a tar archive by name. They can be read until `stack` closes."""
    archive = stack.enter_context(tarfile.open(path, "r:*"))  # noqa: SIM115
    is_compressed = not isinstance(archive.fileobj, BufferedReader)
    members = {}
    for entry in filter(tarfile.TarInfo.isfile, archive):
        stream = partial(archive.extractfile, entry)
        if not is_compressed and not entry.issparse():
            members[entry.name] = Member(lambda: path, entry.offset_data, entry.size, stream)
        else:
            # It is unpacked now, since seeking back in a compressed stream starts from the top.
            file = _compressed_member(entry.name, entry.size, stream, stack).file()
            members[entry.name] = Member.whole(file)
    if is_compressed:
        _read_to_end(archive.fileobj)
    return members


def scratch_file(stack: ExitStack) -> Path:
    """Return the path for a temporary file, which is deleted when `stack` closes."""
    return Path(stack.enter_context(tempfile.TemporaryDirectory())) / "unpacked"


def _compressed_member(name: str, size: int, stream: Callable[[], Any], stack: ExitStack) -> Member:
    """Describe a member of `size` bytes, whose `stream` is copied to disk when first needed."""
    check_size(name, (size,), 1, MAX_FILE_BYTES)

    @cache
    def unpack() -> Path:
        """Copy the stream into a temporary file, and return that file's path."""
        scratch = scratch_file(stack)
        with stream() as source, scratch.open("wb") as target:
            shutil.copyfileobj(source, target)
        return scratch

    return Member(unpack, 0, size, stream)


@lru_cache(maxsize=256)
def _verify_zip_member(path: Path, name: str, *_version: object) -> Path:
    """Check the checksum of the member `name`, which mapping would skip, and return `path`.

    `_version` only keys the cache, so that an archive that has changed is checked again.
    """
    with zipfile.ZipFile(path) as archive, archive.open(name) as stream:
        _read_to_end(stream)
    return path


def _read_to_end(stream: Any) -> None:
    """Read and discard the rest of a stream, which makes the stream verify its checksum."""
    while stream.read(2**20):
        pass
