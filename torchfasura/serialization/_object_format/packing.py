"""The values that a module holds, as plain values and tensors that load without unpickling.

Anything that is not plain becomes a dictionary with a `TAG`. A checkpoint may come from a stranger,
so it can name only tensor operators, modules, records of settings, and the user's own code.
"""

import inspect
import math
from argparse import Namespace
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable
from dataclasses import is_dataclass
from enum import Enum, EnumType
from functools import cache, partial
from pathlib import Path, PurePath
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchfasura.core.errors import InputError
from torchfasura.core.plain import to_plain
from torchfasura.serialization.class_paths import class_path_of, named
from torchfasura.serialization.user_code import is_user_code, package_of

TAG = "@"
_AS_THEY_ARE = type(None), bool, int, float, str, complex, torch.dtype
_COLLECTIONS = {kind.__name__: kind for kind in (set, frozenset, bytes, torch.Size)}
_OUR_ARITHMETIC = tuple(
    f"torchfasura.{name}." for name in ("functional", "learned", "polar", "scheme", "stages")
)
_MAPPINGS = {kind.__name__: kind for kind in (dict, OrderedDict)}


class Unpackable(InputError):
    """A value that no checkpoint can hold. The message says what kind it is."""


def packed(value: Any, special: Callable[[Any], Any] = lambda _: None) -> Any:
    """`value` for `unpacked`. `special` may give a tagged form of its own for any part of it."""

    def inner(item: Any) -> Any:
        return packed(item, special)

    value = to_plain(value) if isinstance(value, np.generic) else value
    kind = type(value)
    if kind in _AS_THEY_ARE:
        return value
    if (form := special(value)) is not None:
        return form
    if kind in (list, tuple):
        return kind(map(inner, value))
    if kind is dict and all(type(key) in (int, str) and key != TAG for key in value):
        return {key: inner(item) for key, item in value.items()}
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        return value.detach().cpu()
    tag, *fields = _fields_of(value)
    return {TAG: tag, "fields": [inner(field) for field in fields]}


def unpacked(form: Any, special: Callable[[dict[str, Any]], Any] = lambda _: None) -> Any:
    """The value behind `packed`. `special` reads the forms that it made there."""
    if isinstance(form, list | tuple):
        return type(form)(unpacked(item, special) for item in form)
    if not isinstance(form, dict):
        return form.clone() if isinstance(form, Tensor) else form
    if TAG not in form:
        return {key: unpacked(item, special) for key, item in form.items()}
    if form[TAG] not in _BUILDERS:
        return special(form)
    return _BUILDERS[form[TAG]](*unpacked(form["fields"], special))


def _fields_of(value: Any) -> tuple[Any, ...]:
    """A key of `_BUILDERS`, and the arguments from which that makes the value."""
    kind = type(value)
    value = getattr(value, "_torchdynamo_orig_callable", value) if kind is FunctionType else value
    if isinstance(value, nn.Parameter):
        return "parameter", value.detach(), value.requires_grad
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return "array", torch.from_numpy(value.astype(value.dtype.newbyteorder("="), order="C"))
    if kind in _COLLECTIONS.values():
        return "collection", kind.__name__, list(value)
    if kind in _MAPPINGS.values():
        return "mapping", kind.__name__, list(value.items())
    if _is_own_dict(kind):
        held = None if _attributes_of(value) is value else dict(_attributes_of(value))
        return "own dict", class_path_of(kind), list(dict.items(value)), held
    if kind is deque:
        return "deque", list(value), value.maxlen
    if kind in (range, slice):
        return kind.__name__, value.start, value.stop, value.step
    if isinstance(value, PurePath | torch.device):
        return "path" if isinstance(value, PurePath) else "device", str(value)
    if kind is torch.Generator and value.device.type == "cpu":
        return "generator", value.get_state()
    if kind is np.random.Generator and isinstance(value.bit_generator, np.random.PCG64):
        return "numpy generator", value.bit_generator.state
    if kind is partial:
        return "partial", value.func, value.args, value.keywords
    if isinstance(value, MethodType):
        return "method", value.__func__, value.__self__
    if (operator := _operator_names().get(id(value))) is not None:
        return "operator", operator
    if isinstance(value, type | FunctionType) and _may_be_named(value):
        return "named", class_path_of(value)
    if isinstance(value, Enum):
        return "enum", class_path_of(kind), value.name
    if _is_record(kind):
        state = list(value) if isinstance(value, tuple) else _state_of(value)
        return "record", class_path_of(kind), state
    if isinstance(value, FunctionType) and is_user_code(value):
        raise Unpackable("a lambda, or a function that is defined inside another")
    named = value if isinstance(value, type) or inspect.isroutine(value) else kind
    owner = "your" if is_user_code(kind) else "a library's"
    raise Unpackable(f"{owner} {named.__name__}")


@cache
def _operators() -> dict[str, Any]:
    """The functions of torch, NumPy and `math` that only compute."""
    found: dict[str, Any] = {f"math.{k}": v for k, v in vars(math).items() if inspect.isbuiltin(v)}
    found |= {f"numpy.{k}": v for k, v in vars(np).items() if isinstance(v, np.ufunc)}
    for group in torch.overrides.get_overridable_functions().values():
        found |= {name: each for each in group if (name := torch.overrides.resolve_name(each))}
    functional = vars(nn.functional).items()
    found = {name: function for name, function in found.items() if "__" not in name}
    public = {k: v for k, v in functional if inspect.isroutine(v) and k[0] != "_"}
    return found | {f"torch.nn.functional.{k}": v for k, v in public.items()}


@cache
def _operator_names() -> dict[int, str]:
    return {id(function): name for name, function in _operators().items()}


def _may_be_named(thing: Any) -> bool:
    if isinstance(thing, type):
        return issubclass(thing, nn.Module) or is_user_code(thing)
    if not isinstance(thing, FunctionType) or "<" in thing.__qualname__:
        return False
    return is_user_code(thing) or thing.__module__.startswith(_OUR_ARITHMETIC)


def _is_record(kind: type) -> bool:
    """Whether its objects only hold values, or are of the user's own making."""
    if issubclass(kind, nn.Module | Enum | Tensor):
        return False
    holds = is_dataclass(kind) or hasattr(kind, "_make") or kind in (SimpleNamespace, Namespace)
    acts = any("__call__" in vars(base) or "__del__" in vars(base) for base in kind.__mro__)
    return (holds and not acts) or (is_user_code(kind) and kind.__new__ is object.__new__)


def _is_own_dict(kind: type) -> bool:
    """Whether it is a dictionary of settings whose keys also serve as attributes, or the like."""
    special = issubclass(kind, OrderedDict | defaultdict) or hasattr(kind, "__del__")
    return issubclass(kind, dict) and "__dict__" in dir(kind) and not special


def _attributes_of(value: Any) -> Any:
    return object.__getattribute__(value, "__dict__")


def _state_of(record: Any) -> dict[str, Any]:
    state = object.__getstate__(record)
    held, slots = state if isinstance(state, tuple) else (state, None)
    return {**(held or {}), **(slots or {})}


def _named(path: str) -> Any:
    if not _may_be_named(thing := named(path)):
        raise InputError(f"{path} is missing, or is neither a module nor your own code")
    return thing


def _enum_member(path: str, name: str) -> Enum:
    if not isinstance(kind := named(path), EnumType):
        raise InputError(f"{path} is missing, or is not an Enum")
    return kind[name]


def _record(path: str, state: Any) -> Any:
    if not isinstance(kind := named(path), type) or not _is_record(kind):
        raise InputError(f"{path} is missing, or is not a record of settings")
    if issubclass(kind, tuple):
        return tuple.__new__(kind, state)
    if package_of(kind) == "torchfasura":  # ours check their fields
        return kind(**state)
    record = kind.__new__(kind)
    for name, value in state.items():
        object.__setattr__(record, name, value)
    return record


def _own_dict(path: str, items: Any, attributes: Any) -> Any:
    if not isinstance(kind := named(path), type) or not _is_own_dict(kind):
        raise InputError(f"{path} is missing, or is not a dictionary of settings")
    settings: dict[Any, Any] = dict.__new__(kind)
    dict.update(settings, items)
    object.__setattr__(settings, "__dict__", settings if attributes is None else attributes)
    return settings


def _numpy_generator(state: Any) -> np.random.Generator:
    generator = np.random.Generator(np.random.PCG64())
    generator.bit_generator.state = state
    return generator


_BUILDERS: dict[str, Callable[..., Any]] = {
    "array": Tensor.numpy,
    "collection": lambda name, items: _COLLECTIONS[name](items),
    "deque": deque,
    "device": torch.device,
    "generator": lambda state: torch.Generator().set_state(state),
    "mapping": lambda name, items: _MAPPINGS[name](items),
    "enum": _enum_member,
    "method": MethodType,
    "named": _named,
    "numpy generator": _numpy_generator,
    "operator": lambda name: _operators()[name],
    "own dict": _own_dict,
    "parameter": nn.Parameter,
    "partial": lambda function, values, keywords: partial(function, *values, **keywords),
    "path": Path,
    "range": range,
    "record": _record,
    "slice": slice,
}
