"""Arrays in .npy, .npz, .mat, SigMF and raw files, opened without reading or unpickling them."""

import lzma
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import Any

from torchfasura.core.errors import InputError
from torchfasura.files.matlab_files import open_mat
from torchfasura.files.numpy_files import open_npy, open_npz
from torchfasura.files.raw_files import open_raw
from torchfasura.files.sigmf_files import (
    COLLECTION,
    DATA,
    META,
    is_described,
    open_archive,
    open_collection,
    open_sigmf,
)
from torchfasura.files.stored import Stored
from torchfasura.files.text import existing

OPENERS = {
    ".npy": open_npy,
    ".npz": open_npz,
    ".mat": open_mat,
    META: open_sigmf,
    DATA: open_sigmf,
    COLLECTION: open_collection,
    **dict.fromkeys((".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"), open_archive),
}
_DAMAGE = (
    *(OSError, EOFError, LookupError, TypeError, ValueError, AttributeError, RuntimeError),
    *(ArithmeticError, SyntaxError, TokenError, struct.error, zlib.error, zipfile.BadZipFile),
    *(StopIteration, lzma.LZMAError, tarfile.TarError),
)


@contextmanager
def open_arrays(
    path: str | Path, raw: tuple[str | None, int | None] | None = None
) -> Iterator[dict[str, Stored]]:
    """The numeric arrays of a file, by name. MATLAB arrays have MATLAB's order of axes.

    With `raw`, a datatype and a number of antennas, a file of no known kind holds raw samples.
    """
    path = existing(path)
    opener: Any = next((o for end, o in OPENERS.items() if path.name.lower().endswith(end)), None)
    if opener is None and raw is None:
        raise InputError(f"{path} is not of a known kind: use {', '.join(OPENERS)}")
    if opener is None and raw is not None:
        described = raw[0] is None and is_described(path)
        opener = open_sigmf if described else partial(open_raw, datatype=raw[0], antennas=raw[1])
    with ExitStack() as stack:
        arrays = _guarded(path, opener, path, stack)
        yield {a.name: replace(a, read=partial(_guarded, path, a.read)) for a in arrays}


def _guarded(path: Path, action: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return action(*arguments)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except _DAMAGE as error:
        raise InputError(f"{path} is truncated or damaged ({error}): save it again") from None
