"""The arrays of MATLAB files, with MATLAB's order of axes and MATLAB's names: `rx.iq`, `rx{2}`."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchfasura.core.limits import MAX_ARRAY_BYTES, MAX_FILE_BYTES
from torchfasura.files.matlab_v5 import HEADER_BYTES, read_variables
from torchfasura.files.stored import Index, Stored, check_size, joined, native, with_last_axis


def open_mat(path: Path, stack: ExitStack) -> list[Stored]:
    """Every array of numbers, at any depth. Versions 5 and 7.3 are read in pieces."""
    import h5py

    with path.open("rb") as stream:
        order = {b"IM": "<", b"MI": ">"}.get(stream.read(HEADER_BYTES)[HEADER_BYTES - 2 :])
    if h5py.is_hdf5(path):
        variables = _version_7_3(stack.enter_context(h5py.File(path, "r")))
    else:
        variables = read_variables(path, order, stack) if order else _version_4(path)
    return [array for name, value in variables.items() for array in _arrays(name, value, 0)]


def _arrays(name: str, value: Any, depth: int) -> Iterator[Stored]:
    """Cells of one shape are also offered together, along a last axis: `rx{:}`, `rx(:).iq`."""
    if isinstance(value, Stored):
        yield replace(value, name=name, depth=depth)
    elif isinstance(value, dict):
        for field, item in value.items():
            yield from _arrays(f"{name}.{field}", item, max(depth, 1))
    elif value:
        structs = all(isinstance(item, dict) for item in value)
        form = "{}({})" if structs else "{}{{{}}}"
        stacked = _stacked(value)
        yield from _arrays(form.format(name, ":"), stacked, max(depth, 1))
        whole = isinstance(stacked, Stored) or (structs and stacked)
        for number, item in enumerate(value, 1):
            yield from _arrays(form.format(name, number), item, max(depth, 1) + bool(whole))


def _stacked(items: list[Any]) -> Any:
    if all(isinstance(item, dict) for item in items):
        fields = {key: _stacked([item.get(key) for item in items]) for key in items[0]}
        return {key: value for key, value in fields.items() if value}
    if len(items) < 2 or not all(isinstance(item, Stored) for item in items):
        return None
    if len({(item.shape, item.is_complex) for item in items}) > 1:
        return None
    return joined("", [with_last_axis(item) for item in items], len(items[0].shape))


def _version_7_3(item: Any) -> Any:
    """It is HDF5. A struct is a group, and a cell holds references."""
    import h5py

    if isinstance(item, h5py.Group):
        own = (key for key in item if isinstance(item.get(key, getlink=True), h5py.HardLink))
        return {key: _version_7_3(item[key]) for key in own if not key.startswith("#")}
    if item.attrs.get("MATLAB_class") in (b"char", "char") or item.attrs.get("MATLAB_empty"):
        return None
    if h5py.check_dtype(ref=item.dtype):
        check_size(item.name, item.shape, item.dtype.itemsize, MAX_ARRAY_BYTES)
        return [_version_7_3(item.file[ref]) if ref else None for ref in np.ravel(item[()])]
    paired = len(item.dtype.names or ()) == 2
    if not paired and item.dtype.kind not in "biufc":
        return None
    check_size(item.name, item.shape, item.dtype.itemsize, MAX_FILE_BYTES)
    return Stored("", item.shape[::-1], paired or item.dtype.kind == "c", partial(_reversed, item))


def _reversed(dataset: Any, index: Index) -> np.ndarray:
    return native(np.asarray(dataset[index[::-1]])).T


def _version_4(path: Path) -> dict[str, Stored]:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    try:
        for name, shape, _ in whosmat(path):
            check_size(name, shape, 8, MAX_ARRAY_BYTES)
        loaded = loadmat(path)
    except (MatReadError, NotImplementedError) as error:
        raise EOFError(error) from None
    return {
        name: Stored(name, values.shape, values.dtype.kind == "c", values.__getitem__)
        for name, values in loaded.items()
        if isinstance(values, np.ndarray) and values.dtype.kind in "biufc"
    }
