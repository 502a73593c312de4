"""Conversions between NumPy's values, Python's plain values and tensors.

Plain values are numbers, text and None, and lists, tuples and dicts of them. JSON files and
checkpoints loaded with `weights_only=True` can hold them.
"""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

Value = TypeVar("Value")
Integers = int | Sequence[int] | np.ndarray
Numbers = float | Sequence[float] | np.ndarray


class Settings(dict[Any, Any]):
    """A dict whose keys can also be read as attributes, as those of a config library's can."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def to_plain(value: Any) -> Any:
    """Convert NumPy's values, and other libraries' mappings and sequences, to Python's own.

    It works at any depth. Subclasses of dict, list and tuple stay as they are.
    """
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if type(value) is dict or (is_config_container(value) and isinstance(value, Mapping)):
        return {to_plain(key): to_plain(item) for key, item in value.items()}
    if is_config_container(value):
        return list(map(to_plain, value))
    return type(value)(map(to_plain, value)) if type(value) in (list, tuple) else value


def is_config_container(value: Any) -> bool:
    """Whether a value is a `Mapping` or a `Sequence` of another kind than Python's usual ones."""
    usual = dict | list | tuple | str | bytes | bytearray | range | deque | torch.nn.Module
    return isinstance(value, Mapping | Sequence) and not isinstance(value, usual)


def is_plain(value: Any) -> bool:
    """Return True if `value` holds only numbers, text and None, in lists, tuples and dicts."""
    if type(value) in (list, tuple, dict):
        return all(map(is_plain, value.items() if isinstance(value, dict) else value))
    return type(value) in (type(None), bool, int, float, str)


def make_fields_plain(instance: Any) -> None:
    """Apply `to_plain` to the fields of a dataclass, even a frozen one."""
    vars(instance).update(to_plain(vars(instance)))


def as_list(values: Any) -> list[Any]:
    """Convert a collection, an array or a tensor to a list, and wrap a single value in one.

    A string or a mapping counts as a single value.
    """
    values = values.tolist() if isinstance(values, Tensor) else to_plain(values)
    is_single = isinstance(values, str | Mapping) or not isinstance(values, Iterable)
    return [values] if is_single else list(map(to_plain, values))


def or_default(value: Value | None, default: Value) -> Value:
    """Return `value`, or `default` if `value` is None."""
    return default if value is None else value


def from_numpy(values: Any, device: torch.device | None = None) -> Any:
    """Copy a NumPy array into a tensor on `device`. Return any other value as it is."""
    if not isinstance(values, np.ndarray):
        return values
    return torch.from_numpy(values.astype(values.dtype.newbyteorder("="), order="C")).to(device)
