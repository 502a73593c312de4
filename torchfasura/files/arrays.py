"""Arrays in .npy, .npz, .mat and SigMF files, opened without reading or unpickling them."""

import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import Any

from torchfasura.errors import InputError
from torchfasura.files.matlab_files import open_mat
from torchfasura.files.numpy_files import open_npy, open_npz
from torchfasura.files.sigmf_files import open_sigmf
from torchfasura.files.stored import Stored
from torchfasura.files.text import existing

OPENERS = {".npy": open_npy, ".npz": open_npz, ".mat": open_mat} | dict.fromkeys(
    (".sigmf-meta", ".sigmf-data", ".sigmf"), open_sigmf
)
_DAMAGE = (
    *(OSError, EOFError, LookupError, TypeError, ValueError, AttributeError, RuntimeError),
    *(ArithmeticError, SyntaxError, TokenError, struct.error, zlib.error, zipfile.BadZipFile),
)


@contextmanager
def open_arrays(path: str | Path) -> Iterator[dict[str, Stored]]:
    """The numeric arrays of a file, by name. MATLAB arrays have MATLAB's order of axes."""
    path = existing(path)
    if (opener := OPENERS.get(path.suffix.lower())) is None:
        raise InputError(f"{path} is not of a known kind: use {', '.join(OPENERS)}")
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
