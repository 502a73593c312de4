"""Modules named by class path: in a config, which is trusted, or in a checkpoint, which is not."""

import inspect
import os
import sys
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from enum import Enum
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import PurePath
from types import ModuleType
from typing import Any, Literal, cast, get_args, get_origin, get_type_hints

from jsonargparse import ArgumentError, ArgumentParser
from torch import nn

from torchfasura.core.errors import InputError, unknown_name_error
from torchfasura.core.plain import to_plain
from torchfasura.serialization.config import match_keys

FUNCTIONAL = "torch.nn.functional"
_SEEN: dict[str, Any] = {}


class PlainSpec(dict[str, Any]):
    """`{class_path, init_args}` from which nothing but modules and plain values may be built."""

    def __or__(self, other: Any) -> "PlainSpec":  # type: ignore[override]
        return PlainSpec({**self, **other})


def module_spec(spec: Any) -> dict[str, Any]:
    """`{class_path, init_args}` in full, from that or from a class path alone."""
    if isinstance(spec, str):
        spec = {"class_path": spec}
    if isinstance(spec, Mapping):
        spec = match_keys(spec, ["class_path", "init_args"], "module key")
        if isinstance(spec.get("class_path"), str) and isinstance(
            spec.get("init_args") or {}, Mapping
        ):
            return {
                "class_path": spec["class_path"],
                "init_args": to_plain(dict(spec.get("init_args") or {})),
            }
    raise InputError(f"a module is given as class_path, with init_args if it has any; got {spec!r}")


def class_path_of(kind: Any) -> str:
    """The path by which `named` finds a class or function: in this process, wherever it is."""
    home = kind.__module__
    if home.startswith("torchfasura."):  # a public path stays valid when a module moves
        package = ".".join(home.split(".")[:2])
        home = package if vars(sys.modules[package]).get(kind.__name__) is kind else home
    _SEEN[path := f"{home}.{kind.__qualname__}"] = kind
    return path


def named(path: str) -> Any:
    """Import what a path names, or give None. Files in the working directory count last."""
    home, _, name = path.rpartition(".")
    if path in _SEEN and not hasattr(sys.modules.get(home), name):
        return _SEEN[path]
    if "<locals>" in home or (home == "__main__" and not hasattr(sys.modules[home], name)):
        raise InputError(
            f"{name} was defined in a notebook, a script or a function, and does not exist here: "
            f"define it again, or move it to a file such as mine.py and give the stage as "
            f"{{class_path: mine.{name}, weights: CHECKPOINT}}"
        )
    try:
        return getattr(_owner(home), name, None)
    except (ImportError, TypeError, ValueError) as error:
        raise InputError(f"cannot import {path!r}, wanted as package.Class: {error}") from None


def module_class(class_path: str) -> type[nn.Module]:
    """Import an `nn.Module` subclass."""
    if _is_module(kind := named(class_path)):
        return cast(type[nn.Module], kind)
    home, _, name = class_path.rpartition(".")
    others = vars(sys.modules[home]) if home in sys.modules else {}
    raise unknown_name_error(
        f"nn.Module in {home}", name, (k for k, v in others.items() if _is_module(v))
    )


def quiet_class(class_path: str) -> type[nn.Module]:
    """`module_class` for a path that we stored ourselves, so that the user cannot update it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "torchfasura", DeprecationWarning)
        return module_class(class_path)


def _owner(path: str) -> Any:
    """A module, or a class inside one."""
    try:
        return _import(path)
    except ModuleNotFoundError as error:
        outer, _, name = path.rpartition(".")
        if outer and isinstance(kind := getattr(_owner(outer), name, None), type):
            return kind
        raise error


def _import(path: str) -> ModuleType:
    """Import a module, from the working directory if it is found nowhere else.

    Only then does that directory join `sys.path`. It stays there, for the module's own imports and
    for worker processes.
    """
    package = path.partition(".")[0]
    is_found = package in sys.modules or find_spec(package) is not None
    if not is_found and PathFinder.find_spec(package, [os.getcwd()]) is not None:
        sys.path.append(os.getcwd())
    return import_module(path)


def _is_module(kind: object) -> bool:
    return isinstance(kind, type) and issubclass(kind, nn.Module)


def build_module(spec: Any) -> nn.Module:
    """The module that `{class_path, init_args}` describes, with its arguments type-checked."""
    untrusted, spec = isinstance(spec, PlainSpec), module_spec(spec)
    kind = (quiet_class if untrusted else module_class)(spec["class_path"])
    arguments = spec["init_args"]
    parameters = inspect.signature(kind).parameters
    if kind.__init__ is nn.Module.__init__:
        parameters = {}  # type: ignore[assignment]
    if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters.values()):
        arguments = match_keys(arguments, parameters, f"argument of {kind.__name__}")
    try:
        if untrusted:
            hints = _hints(kind)
            return kind(
                **{k: _plain_argument(v, hints.get(k, Any), k) for k, v in arguments.items()}
            )
        parser = ArgumentParser(exit_on_error=False)
        parser.add_class_arguments(kind, "module", fail_untyped=False)
        module: nn.Module = parser.instantiate(parser.parse_object({"module": arguments})).module
    except (ArgumentError, TypeError) as error:
        raise InputError(f"{kind.__name__}: {' '.join(str(error).split())}") from None
    return module


def check_plain(spec: Any, source: object) -> PlainSpec:
    """Refuse a spec that names any class but an `nn.Module`, at any depth. Nothing is built."""

    def check(value: Any) -> None:
        if isinstance(value, Mapping) and "class_path" in value:
            quiet_class(module_spec(value)["class_path"])
        if isinstance(value, Mapping | list | tuple):
            for item in value.values() if isinstance(value, Mapping) else value:
                check(item)

    try:
        check(spec := module_spec(spec))
    except InputError as error:
        raise InputError(f"{source} may name only nn.Modules and plain values: {error}") from None
    return PlainSpec(spec)


def _plain_argument(value: Any, hint: Any, name: str) -> Any:
    """jsonargparse builds any class that a value names, so it sees only those that name none."""
    if _is_plain(hint):
        parser = ArgumentParser(exit_on_error=False)
        parser.add_argument(f"--{name}", type=hint)
        return parser.instantiate(parser.parse_object({name: value}))[name]
    if isinstance(value, Mapping):
        if "class_path" in value:
            return build_module(PlainSpec(value))
        return {key: _plain_argument(item, Any, name) for key, item in value.items()}
    if isinstance(value, list | tuple):
        inner = get_args(hint)[0] if len(get_args(hint)) == 1 else Any
        return type(value)(_plain_argument(item, inner, name) for item in value)
    options = [hint, *get_args(hint)]
    if not isinstance(value, str) or Any in options or str in options:
        return value
    if value.rpartition(".")[0] == FUNCTIONAL and hasattr(nn.functional, value.rpartition(".")[2]):
        return getattr(nn.functional, value.rpartition(".")[2])
    wants_class = any(type in (option, get_origin(option)) for option in options)
    return module_class(value) if wants_class else build_module(PlainSpec(class_path=value))


def _is_plain(hint: Any) -> bool:
    if get_origin(hint) is Literal or hint in (int, float, bool, str, type(None), ...):
        return True
    if is_dataclass(hint):
        return all(map(_is_plain, get_type_hints(hint).values()))
    if get_origin(hint) is None:
        return isinstance(hint, type) and issubclass(hint, Enum | PurePath)
    return (
        get_origin(hint) is not type
        and bool(get_args(hint))
        and all(map(_is_plain, get_args(hint)))
    )


def _hints(kind: type) -> dict[str, Any]:
    hints: dict[str, Any] = {}
    for base in reversed(kind.__mro__):  # **kwargs may pass arguments on to a base class
        with suppress(NameError, TypeError):
            hints |= get_type_hints(vars(base).get("__init__"))
    return hints
