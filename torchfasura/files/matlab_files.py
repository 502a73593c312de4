"""The arrays of MATLAB files, with MATLAB's order of axes."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchfasura.files.stored import Index, Stored, check_size, native
from torchfasura.limits import MAX_ARRAY_BYTES, MAX_FILE_BYTES

NOT_NUMBERS = ("char", "cell", "struct", "sparse", "object")


def open_mat(path: Path, stack: ExitStack) -> list[Stored]:
    """Version 7.3 is HDF5, and is read in pieces. Version 5 is loaded whole."""
    import h5py

    if not h5py.is_hdf5(path):
        return _version_5(path)
    arrays = []

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#"):
            return
        paired = len(item.dtype.names or ()) == 2
        if item.attrs.get("MATLAB_class") != b"char" and (paired or item.dtype.kind in "biufc"):
            check_size(name, item.shape, item.dtype.itemsize, MAX_FILE_BYTES)
            is_complex = paired or item.dtype.kind == "c"
            arrays.append(Stored(name, item.shape[::-1], is_complex, partial(_reversed, item)))

    stack.enter_context(h5py.File(path, "r")).visititems(visit)
    return arrays


def _reversed(dataset: Any, index: Index) -> np.ndarray:
    return native(np.asarray(dataset[index[::-1]])).T


def _version_5(path: Path) -> list[Stored]:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    try:
        listed = [entry for entry in whosmat(path) if entry[2] not in NOT_NUMBERS]
        for name, shape, kind in listed:
            check_size(name, shape, {"double": 8, "single": 4}.get(kind, 1), MAX_ARRAY_BYTES)
        loaded = loadmat(path, variable_names=[name for name, *_ in listed])
    except (MatReadError, NotImplementedError) as error:
        raise EOFError(error) from None
    return [
        Stored(name, values.shape, values.dtype.kind == "c", partial(_slice, values))
        for name, values in loaded.items()
        if isinstance(values, np.ndarray) and values.dtype.kind in "biufc"
    ]


def _slice(values: np.ndarray, index: Index) -> np.ndarray:
    return native(values[index])
