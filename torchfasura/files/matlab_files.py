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
from torchfasura.files.stored import (
    Index,
    StoredArray,
    append_axis,
    check_size,
    concatenate,
    to_native,
)


def open_mat(path: Path, stack: ExitStack) -> list[StoredArray]:
    """List a .mat file's numeric arrays, at any depth. Versions 5 and 7.3 are read in pieces."""
    import h5py

    with path.open("rb") as stream:
        endian_mark = stream.read(HEADER_BYTES)[HEADER_BYTES - 2 :]
    byte_order = {b"IM": "<", b"MI": ">"}.get(endian_mark)
    if h5py.is_hdf5(path):
        variables = _read_version_7_3(stack.enter_context(h5py.File(path, "r")))
    elif byte_order:
        variables = read_variables(path, byte_order, stack)
    else:
        variables = _read_version_4(path)
    return [
        array for name, value in variables.items() for array in _flatten_variable(name, value, 0)
    ]


def _flatten_variable(name: str, value: Any, depth: int) -> Iterator[StoredArray]:
    """Yield every array in a variable, under MATLAB's name for it.

    `value` is an array, a dict for a struct, a list for a cell or struct array, or None. Cells of
    one shape are also yielded together, along a last axis: `rx{:}`, `rx(:).iq`. The single cells
    then count as deeper, so that the whole is read by default.
    """
    inner_depth = max(depth, 1)
    if isinstance(value, StoredArray):
        yield replace(value, name=name, depth=depth)
    elif isinstance(value, dict):
        for field, item in value.items():
            yield from _flatten_variable(f"{name}.{field}", item, inner_depth)
    elif value:
        is_struct_array = all(isinstance(item, dict) for item in value)
        template = "{}({})" if is_struct_array else "{}{{{}}}"
        stacked = _stack_cells(value)
        yield from _flatten_variable(template.format(name, ":"), stacked, inner_depth)
        if isinstance(stacked, StoredArray) or (is_struct_array and stacked):
            inner_depth += 1
        for number, item in enumerate(value, 1):
            yield from _flatten_variable(template.format(name, number), item, inner_depth)


def _stack_cells(items: list[Any]) -> Any:
    """Stack two or more arrays of one shape along a new last axis, or else return None.

    For a list of structs, return a struct of the fields that can be stacked.
    """
    if all(isinstance(item, dict) for item in items):
        fields = {key: _stack_cells([item.get(key) for item in items]) for key in items[0]}
        return {key: value for key, value in fields.items() if value}
    if len(items) < 2 or not all(isinstance(item, StoredArray) for item in items):
        return None
    if len({(item.shape, item.is_complex) for item in items}) > 1:
        return None
    return concatenate("", [append_axis(item) for item in items], len(items[0].shape))


def _read_version_7_3(item: Any) -> Any:
    """Convert an HDF5 item of a version 7.3 file into a value such as `read_variables` returns.

    A struct is an HDF5 group, and a cell is a dataset of references.
    """
    import h5py

    if isinstance(item, h5py.Group):
        keys = (key for key in item if isinstance(item.get(key, getlink=True), h5py.HardLink))
        return {key: _read_version_7_3(item[key]) for key in keys if not key.startswith("#")}
    if item.attrs.get("MATLAB_class") in (b"char", "char") or item.attrs.get("MATLAB_empty"):
        return None
    if h5py.check_dtype(ref=item.dtype):
        check_size(item.name, item.shape, item.dtype.itemsize, MAX_ARRAY_BYTES)
        return [_read_version_7_3(item.file[ref]) if ref else None for ref in np.ravel(item[()])]
    is_complex = len(item.dtype.names or ()) == 2 or item.dtype.kind == "c"
    if not is_complex and item.dtype.kind not in "biufc":
        return None
    check_size(item.name, item.shape, item.dtype.itemsize, MAX_FILE_BYTES)
    return StoredArray("", item.shape[::-1], is_complex, partial(_read_transposed, item))


def _read_transposed(dataset: Any, index: Index) -> np.ndarray:
    """Read part of an HDF5 dataset, whose axes are in the reverse of MATLAB's order."""
    return to_native(np.asarray(dataset[index[::-1]])).T


def _read_version_4(path: Path) -> dict[str, StoredArray]:
    """Load the numeric arrays of a version 4 file into memory, after checking their sizes."""
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatReadError

    try:
        for name, shape, _ in whosmat(path):
            check_size(name, shape, 8, MAX_ARRAY_BYTES)
        loaded = loadmat(path)
    except (MatReadError, NotImplementedError) as error:
        raise EOFError(error) from None
    return {
        name: StoredArray(name, values.shape, values.dtype.kind == "c", values.__getitem__)
        for name, values in loaded.items()
        if isinstance(values, np.ndarray) and values.dtype.kind in "biufc"
    }
