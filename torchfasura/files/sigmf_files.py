"""The samples of SigMF recordings: a pair of files, a collection of them, or an archive."""

import json
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from torchfasura.core.errors import InputError
from torchfasura.core.limits import MAX_TEXT_BYTES
from torchfasura.files.archives import Member, tar_members, zip_members
from torchfasura.files.raw_files import interleaved, sample_type
from torchfasura.files.stored import Index, Stored, joined
from torchfasura.files.text import decode_text, existing

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
Find = Callable[[PurePosixPath], Member]
"""Gives a file by its name, from a folder or from an archive."""


def open_sigmf(path: Path, _: ExitStack) -> list[Stored]:
    """One array, `[samples, channels]`, from either file of a pair."""
    find, meta = partial(_in_folder, path.parent), PurePosixPath(path.stem + META)
    samples = replace(_recording(meta, find), name="samples")
    if collection := _json(find(meta))["global"].get("core:collection"):
        note = f"{path} is part of a collection: for every antenna, name {collection}{COLLECTION}"
        samples = replace(samples, notes=(*samples.notes, note))
    return [_complex(samples)]


def is_described(path: Path) -> bool:
    """Whether the metadata beside a file of raw samples names it as its `core:dataset`."""
    if not path.name or not (meta := path.with_suffix(META)).is_file():
        return False
    try:
        return (
            PurePosixPath(_json(Member.whole(meta))["global"].get("core:dataset", "")).name
            == path.name
        )
    except (ValueError, LookupError, TypeError, AttributeError):
        return True  # opening it will say what is wrong with the metadata


def open_collection(path: Path, _: ExitStack) -> list[Stored]:
    """One array, with the channels of every stream side by side."""
    find = partial(_in_folder, path.parent)
    streams = _streams(PurePosixPath(path.name), find)
    return [_complex(_side_by_side(path.stem, [_recording(meta, find) for meta in streams]))]


def open_archive(path: Path, stack: ExitStack) -> list[Stored]:
    """Each collection as one array. So are loose recordings, if each is of one channel."""
    with path.open("rb") as stream:
        members = (zip_members if stream.read(4) == b"PK\3\4" else tar_members)(path, stack)
    # macOS adds a hidden twin of each file.
    named = {PurePosixPath(name): member for name, member in members.items()}
    named = {name: member for name, member in named.items() if not name.name.startswith("._")}
    find, arrays = partial(_in_archive, named), []
    loose = sorted(name for name in named if name.suffix.lower() == META)
    for name in (name for name in named if name.suffix.lower() == COLLECTION):
        streams = _streams(name, find)
        arrays.append(_side_by_side(name.stem, [_recording(meta, find) for meta in streams]))
        loose = [meta for meta in loose if meta.stem not in {s.stem for s in streams}]
    others = [_recording(meta, find) for meta in loose]
    if len(others) > 1 and all(other.shape[1] == 1 for other in others):
        parts = [replace(other, depth=1) for other in others if other.is_complex]
        others = [_side_by_side("samples", others), *parts]
    if len(arrays := arrays + others) == 1:
        return [_complex(replace(arrays[0], name="samples"))]
    if len({array.name for array in arrays}) < len(arrays):
        raise InputError("two of its recordings have one name: unpack it, and name one")
    return [_complex(array) for array in arrays]


def _recording(meta: PurePosixPath, find: Find) -> Stored:
    metadata = _json(find(meta))
    fields, captures = metadata["global"], metadata.get("captures") or [{}]
    if (dtype := sample_type(fields["core:datatype"])) is None:
        raise InputError(f"core:datatype {fields['core:datatype']!r} is not one of SigMF's")
    dataset = PurePosixPath(fields.get("core:dataset") or meta.stem + DATA).name
    data, channels = find(meta.with_name(dataset)), int(fields.get("core:num_channels", 1))
    starts = [int(capture.get("core:sample_start", 0)) for capture in captures]
    if starts[0] >= (first := int(fields.get("core:offset", 0))):
        starts = [start - first for start in starts]

    # A header may stand before each capture's samples.
    headers = [int(capture.get("core:header_bytes", 0)) for capture in captures]
    width, end = channels * dtype.itemsize, data.size - int(fields.get("core:trailing_bytes", 0))
    cuts = [(0, headers[0])]
    cuts += [
        (start * width, size) for start, size in zip(starts[1:], headers[1:], strict=True) if size
    ]
    chunks, position = [], data.start
    for (start, header), (stop, _) in pairwise([*cuts, (end - sum(headers), 0)]):
        chunk = data._replace(start=position + header, size=stop - start)
        chunks.append(interleaved(meta.stem, chunk, dtype, channels))
        position = chunk.start + chunk.size
    samples = joined(meta.stem, chunks, 0)
    if starts != sorted(starts) or not 0 <= starts[0] <= starts[-1] <= samples.shape[0]:
        raise EOFError(f"the captures of {meta.stem} are out of order, or lie past its samples")
    return replace(samples, starts=_breaks(starts, captures), fields=(fields,))


def _breaks(starts: list[int], captures: list[dict[str, Any]]) -> tuple[int, ...]:
    """The starts of the captures, but for those whose `core:global_index` shows no gap."""
    indices = [capture.get("core:global_index") for capture in captures]
    lost = [None if index is None else index - s for index, s in zip(indices, starts, strict=True)]
    pairs = zip(starts[1:], pairwise(lost), strict=True)
    return starts[0], *(start for start, (old, new) in pairs if new is None or new != old)


def _streams(collection: PurePosixPath, find: Find) -> list[PurePosixPath]:
    """Each stream is an object with a name or, before version 1.2, a list that begins with it."""
    streams = _json(find(collection))["collection"].get("core:streams")
    if not streams:
        raise InputError(f"{collection} lists no core:streams")
    names = [stream["name"] if isinstance(stream, dict) else stream[0] for stream in streams]
    return [collection.parent / (name.removesuffix(META) + META) for name in names]


def _side_by_side(name: str, recordings: list[Stored]) -> Stored:
    samples = joined(name, recordings, 1)
    note = f"{len(recordings)} recordings are read as the channels of one array"
    return replace(samples, notes=(*samples.notes, *[note] * (len(recordings) > 1)))


def _complex(samples: Stored) -> Stored:
    """Real channels can hold baseband only in pairs."""
    if samples.is_complex:
        return samples
    if samples.shape[1] % 2:
        raise InputError(
            f"{samples.name} is real, and its channels do not make pairs of I and Q: if I and Q "
            "take turns in one channel, begin core:datatype with c"
        )

    def read(index: Index) -> np.ndarray:
        values = samples.read((index[0], slice(None)))
        return np.asarray(values[:, ::2] + 1j * values[:, 1::2])[:, index[1]]

    note = "the samples are real, so each two channels are read as the I and Q of one antenna"
    shape = samples.shape[0], samples.shape[1] // 2
    return replace(samples, shape=shape, is_complex=True, read=read, notes=(*samples.notes, note))


def _json(member: Member) -> Any:
    with member.open() as stream:
        data = stream.read(min(member.size, MAX_TEXT_BYTES))
    return json.loads(decode_text(data, "metadata", lenient=True))


def _in_folder(folder: Path, name: PurePosixPath) -> Member:
    """With its suffix in any letter case, and perhaps in a folder of its own, as unpacked."""
    for parent in filter(Path.is_dir, (folder / name.parent, folder / name.parent / name.stem)):
        for path in (parent / name.name, *parent.iterdir()):
            if _same(path, name) and path.is_file():
                return Member.whole(path)
    return Member.whole(existing(folder / name))


def _in_archive(members: dict[PurePosixPath, Member], name: PurePosixPath) -> Member:
    matches = [other for other in members if _same(other, name)]
    matches = [other for other in matches if other.parent == name.parent] or matches
    if len(matches) != 1:
        raise EOFError(f"it holds {len(matches)} files named {name.name}")
    return members[matches[0]]


def _same(one: Path | PurePosixPath, other: PurePosixPath) -> bool:
    return (one.stem, one.suffix.lower()) == (other.stem, other.suffix.lower())
