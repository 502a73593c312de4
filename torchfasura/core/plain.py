"""NumPy's numbers and arrays as Python's, which JSON and safe checkpoints can hold."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

Value = TypeVar("Value")
Integers = int | Sequence[int] | np.ndarray
Numbers = float | Sequence[float] | np.ndarray


def to_plain(value: Any) -> Any:
    """`value` with NumPy's scalars and arrays as numbers and lists, at any depth."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if type(value) is dict:
        return {to_plain(key): to_plain(item) for key, item in value.items()}
    return type(value)(map(to_plain, value)) if type(value) in (list, tuple) else value


def is_plain(value: Any) -> bool:
    """Whether it is only numbers, text and None, in lists, tuples and dicts."""
    if type(value) in (list, tuple, dict):
        return all(map(is_plain, value.items() if isinstance(value, dict) else value))
    return type(value) in (type(None), bool, int, float, str)


def make_fields_plain(instance: Any) -> None:
    """Apply `to_plain` to the fields of a dataclass, even a frozen one."""
    vars(instance).update(to_plain(vars(instance)))


def as_list(values: Any) -> list[Any]:
    """A list from any collection, or from one thing alone."""
    values = values.tolist() if isinstance(values, Tensor) else to_plain(values)
    alone = isinstance(values, str | Mapping) or not isinstance(values, Iterable)
    return [values] if alone else list(map(to_plain, values))


def or_default(value: Value | None, default: Value) -> Value:
    """`value`, unless it was left out."""
    return default if value is None else value


def from_numpy(values: Any, device: torch.device | None = None) -> Any:
    """A NumPy array as a tensor on `device`. Anything else is left as it is."""
    if not isinstance(values, np.ndarray):
        return values
    return torch.from_numpy(values.astype(values.dtype.newbyteorder("="), order="C")).to(device)
