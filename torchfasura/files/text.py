"""Reading text in any common encoding, and writing files atomically and under a lock."""

import codecs
import errno
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from torchfasura.core.errors import InputError

UNREADABLE = "\ufffd"  # The character that stands for bytes that could not be decoded.
# The error codes by which a file system says that it has no locks.
_NO_LOCK_ERRNOS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def check_readable(path: str | Path, most_bytes: int | None = None) -> Path:
    """Return `path` with `~` expanded, or refuse it if it is no file or is past `most_bytes`."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(
            f"{path} is {'not a file' if path.exists() else 'missing'}: check the path"
        )
    if most_bytes is not None and path.stat().st_size > most_bytes:
        raise InputError(f"{path} is larger than the limit of {most_bytes / 2**20:g} MiB")
    return path


def decode_text(data: bytes, name: object, lenient: bool = False) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, and turn every line ending into `\\n`.

    Only UTF-32 needs a byte-order mark. Errors call the file `name`. If `lenient`, bytes that are
    not UTF-8, such as a legacy code page's letter in a comment, become `UNREADABLE`.
    """
    encoding = next((codec for mark, codec in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding, "replace" if lenient and encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"{name}, line {line}, is not {encoding} text: save it as UTF-8") from None
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_text(path: str | Path, most_bytes: int, lenient: bool = False) -> str:
    """Read a text file through `decode_text`, or refuse it if it is larger than `most_bytes`."""
    return decode_text(check_readable(path, most_bytes).read_bytes(), path, lenient)


def check_writable(path: str | Path, overwrite: bool) -> Path:
    """Return `path` with `~` expanded. Refuse a folder, and an existing file unless `overwrite`.

    Call this before long work too, so that a bad path fails early.
    """
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder: name a file")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists: choose another name, or pass --overwrite")
    return path


@contextmanager
def write_atomically(path: str | Path, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path to write, and move that file to `path` if the block succeeds.

    The temporary path has the same suffix, in lower case. `path` never holds a partial file.
    """
    path = check_writable(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.stem}-{os.getpid()}{path.suffix.lower()}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(check_writable(path, overwrite))
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def lock_file(path: Path) -> Iterator[None]:
    """Lock a file against other runs during the block, or refuse if another run holds the lock.

    A killed run leaves no lock. On a file system without locks, this only warns.
    """
    with ExitStack() as stack:
        try:
            lock = FileLock(f"{path.resolve()}.lock", fallback_to_soft=False)
            stack.enter_context(lock.acquire(timeout=0))
        except Timeout:
            raise InputError(
                f"another run is writing {path}: wait, or choose another file"
            ) from None
        except OSError as error:
            if error.errno not in _NO_LOCK_ERRNOS:
                raise
            warnings.warn(
                f"this file system has no locks: see to it that no other run writes {path}",
                stacklevel=1,
            )
        yield


def write_text(path: str | Path, text: str, overwrite: bool = False) -> None:
    """Write UTF-8 text atomically."""
    with write_atomically(path, overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8")
