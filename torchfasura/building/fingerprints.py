"""A digest of a user's module: its state, the code that it can reach, and the files that it names.

The code is taken from memory, not from disk. So a class in a notebook has a digest too, and a file
that was edited but not reloaded does not pass for what is running.
"""

import dis
import hashlib
import inspect
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from enum import Enum
from functools import partial
from importlib import import_module
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

DATA_SUFFIXES = (".pt", ".pth", ".ckpt", ".safetensors", ".npy", ".npz", ".mat", ".json", ".yaml")
_LIBRARIES = {"torch", "torchfasura", "abc", "typing"}
_STATE = {"_parameters", "_buffers", "_modules", "_forward_hooks", "_forward_pre_hooks"}
_BOOKKEEPING = vars(nn.Module()).keys() - _STATE


def foreign_packages(module: nn.Module) -> set[str]:
    """The packages, other than torch and ours, from which a module's classes come."""
    classes = (base for part in module.modules() for base in type(part).__mro__[:-1])
    return {_package(kind) for kind in classes} - _LIBRARIES


def fingerprint(module: nn.Module) -> str:
    """It changes when what the module computes may have. Installed libraries count by name."""
    digest = hashlib.sha256()
    for part in _Walk(foreign_packages(module)).parts(module):
        digest.update(part if isinstance(part, bytes) else f"{part}\0".encode(errors="replace"))
    return digest.hexdigest()[:16]


class _Walk:
    def __init__(self, packages: set[str]) -> None:
        self.packages, self.folders = packages, {Path()}
        self.seen: dict[int, object] = {}  # holding each object keeps its id from being reused

    def parts(self, value: Any) -> Iterator[object]:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, str | PurePath):
            yield self._content(str(value)) or repr(value)
        elif value is None or isinstance(value, int | float | complex | bytes | Enum | torch.dtype):
            yield repr(value)
        elif isinstance(value, Tensor):
            flat = (
                value.detach().cpu().resolve_conj().flatten() if _filled(value) else torch.ones(0)
            )
            yield from (flat.dtype, flat.contiguous().view(torch.uint8).numpy().tobytes())
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            yield from (value.dtype, value.shape, value.tobytes())
        elif isinstance(value, tuple) or id(value) not in self.seen:
            self.seen[id(value)] = value
            yield getattr(value, "__name__", type(value).__name__)
            for member in self._members(value):
                yield from self.parts(member)

    def _members(self, value: Any) -> list[Any]:
        if isinstance(value, Mapping):
            return list(value.items())
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, list | tuple | range):
            return list(value)
        if isinstance(value, type):
            bases = filter(self._is_users, value.__mro__)
            members = (item for base in bases for item in vars(base).items())
            return [(k, v) for k, v in members if callable(v) or not k.startswith(("__", "_abc"))]
        if isinstance(value, FunctionType) and self._is_users(value):
            return self._reach(value)
        if isinstance(value, CodeType):
            return [value.co_code, value.co_names, value.co_consts]
        if isinstance(value, partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, torch.jit.ScriptFunction):
            return [value.code]
        if isinstance(value, torch.jit.ScriptModule):
            return [value.state_dict(), getattr(value, "code", None)]
        if (
            isinstance(value, nn.Module | SimpleNamespace)
            or is_dataclass(value)
            or self._is_users(type(value))
        ):
            state = getattr(value, "__dict__", {})
            return [type(value), *((k, v) for k, v in state.items() if k not in _BOOKKEEPING)]
        return [] if isinstance(value, ModuleType) else [getattr(value, "__wrapped__", None)]

    def _reach(self, function: FunctionType) -> list[Any]:
        """A function's code, and all that it names in any module of the user's."""
        self.folders.add(Path(function.__code__.co_filename).parent)
        codes = list(_nested(function.__code__))
        names = sorted({name for code in codes for name in code.co_names})
        named = [function.__globals__[name] for name in names if name in function.__globals__]
        for step in (step for code in codes for step in dis.get_instructions(code)):
            if step.opname == "IMPORT_NAME":
                with suppress(ImportError, ValueError):
                    named.append(import_module(step.argval))
        for place in named:  # which grows, down to the modules inside a package
            if isinstance(place, ModuleType) and self._is_users(place):
                found = (vars(place)[name] for name in names if name in vars(place))
                named += [value for value in found if all(value is not old for old in named)]
        cells = inspect.getclosurevars(function).nonlocals
        return [function.__code__, function.__defaults__, function.__kwdefaults__, cells, *named]

    def _is_users(self, thing: Any) -> bool:
        package = _package(thing)
        if thing is not object and package in self.packages:
            return True
        file = Path(getattr(sys.modules.get(package), "__file__", None) or "")
        installed = {"site-packages", "dist-packages"} & set(file.parts)
        return not (installed or package in sys.stdlib_module_names or package in _LIBRARIES)

    def _content(self, name: str) -> bytes | None:
        """The digest of a data file of that name, for weights that are loaded on first use."""
        for folder in sorted(self.folders) if name.lower().endswith(DATA_SUFFIXES) else ():
            if os.path.isfile(folder / name):
                with (folder / name).open("rb") as file:
                    return hashlib.file_digest(file, "sha256").digest()
        return None


def _package(thing: Any) -> str:
    name = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__
    return str(name).partition(".")[0]


def _filled(values: Tensor) -> bool:
    return not nn.parameter.is_lazy(values) and values.numel() > 0


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)
