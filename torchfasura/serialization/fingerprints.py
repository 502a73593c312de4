"""A digest of a user's object: its state, the code that it can reach, and the files that it names.

The code is taken from memory, not from disk. So a class in a notebook has a digest too, and a file
that was edited but not reloaded does not pass for what is running.
"""

import dis
import hashlib
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import partial
from importlib import import_module
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchfasura.core import modules
from torchfasura.core.plain import is_plain
from torchfasura.serialization.user_code import foreign_packages, is_user_code, package_of

DATA_SUFFIXES = (
    *(".pt", ".pth", ".ckpt", ".safetensors", ".onnx", ".pkl", ".npy", ".npz", ".mat", ".h5"),
    *(".json", ".yaml", ".yml", ".txt", ".csv", ".bin", ".dat"),
)
_SIMPLE = int | float | complex | bytes | range | Enum | torch.dtype | torch.device
_LIBRARY_DEPTH = 6  # how many objects of libraries to follow, one inside another


def fingerprint(module: Any, apart: Mapping[int, str] | None = None) -> str:
    """It changes when what an object computes may have. Installed libraries' code counts by name.

    Args:
        module: A module, or any value that one may hold.
        apart: Names for the objects that are not to be looked into, by `modules.identity`.
    """
    is_module = isinstance(module, nn.Module)
    walk = _Walk(foreign_packages(module) if is_module else set(), apart or {})
    whole = is_module and modules.object_id(module) not in walk.apart
    return walk.digest([module, _ties(module) if whole else None]).hex()[:16]


def borrowed_parameters(module: nn.Module) -> int:
    """How many parameters its code reaches through global names, and does not hold."""
    return sum(isinstance(value, nn.Parameter) for value, _ in _code_of(module).seen.values())


def constants_of(module: nn.Module) -> dict[str, str]:
    """The plain globals and class attributes that the user's code in it reads, as text by name."""
    return _code_of(module, with_attributes=True).constants


def _code_of(module: nn.Module, with_attributes: bool = False) -> "_Walk":
    walk = _Walk(set(), modules.paths_by_id(module))
    for _, part in modules.walk_modules(module):
        held = modules.own_attributes(part) if with_attributes else None
        walk.digest([type(modules.uncompiled(part)), modules.forward_hooks(part), held])
    return walk


def _ties(module: nn.Module) -> list[tuple[str, str]]:
    places = modules.paths_by_id(module)
    firsts = (
        (path, places[modules.object_id(value)]) for path, value in modules.walk_members(module)
    )
    return [(path, first) for path, first in firsts if path != first]


class _Walk:
    def __init__(self, packages: set[str], apart: Mapping[int, str]) -> None:
        self.packages, self.apart, self.folders, self.depth = packages, apart, {Path()}, 0
        self.seen: dict[int, tuple[Any, bytes]] = {}  # holding an object keeps its id its own
        self.constants: dict[str, str] = {}

    def digest(self, value: Any) -> bytes:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, str | PurePath):
            return self._content(str(value)) or _hashed(repr(value))
        if value is None or isinstance(value, _SIMPLE):
            return _hashed(repr(value))
        if modules.object_id(value) in self.apart:
            return _hashed("apart", self.apart[modules.object_id(value)])
        value = _uncompiled(value)
        if id(value) not in self.seen:
            self.seen[id(value)] = value, _hashed("an enclosing object")
            self.seen[id(value)] = value, self._whole(value)
        return self.seen[id(value)][1]

    def _whole(self, value: Any) -> bytes:
        if isinstance(value, Tensor):
            return _of_tensor(value)
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return _hashed(str(value.dtype), str(value.shape), value.tobytes())
        named = modules.uncompiled(value) if isinstance(value, nn.Module) else value
        name = _attempt(lambda: named.__name__) or type(named).__name__
        is_librarys = (members := self._members(value)) is None
        if members is None:
            members = _reduced(value) if self.depth < _LIBRARY_DEPTH else []
        self.depth += is_librarys
        digests = [self.digest(member) for member in members]
        self.depth -= is_librarys
        return _hashed(str(name), *digests)

    def _members(self, value: Any) -> list[Any] | None:
        """What decides a value. None for an object of a library, which only it can take apart."""
        if type(value) in (list, tuple):
            return list(value)
        if isinstance(value, torch.jit.ScriptModule):
            return [dict(value.state_dict()), _attempt(lambda: _graph_of(value))]
        if isinstance(value, nn.Module):
            return _parts_of(value)
        if isinstance(value, Mapping):
            return [
                type(value),
                _attempt(partial(getattr, value, "default_factory")),
                *value.items(),
            ]
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, type):
            members = (
                item for b in filter(self._is_users, value.__mro__) for item in vars(b).items()
            )
            own = [(k, v) for k, v in members if callable(v) or not k.startswith(("__", "_abc"))]
            self._note(f"{value.__name__}.", dict(reversed(own)))
            return [*(base.__name__ for base in value.__mro__), *own]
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
            return _graph_of(value)
        if isinstance(value, np.random.Generator):
            return [value.bit_generator.state]
        if isinstance(value, ModuleType):  # held as a value, so any of its names may be read
            own = [*vars(value).items()] if self._is_users(value) else []
            return [(k, v) for k, v in own if k[:2] != "__" and not isinstance(v, ModuleType)]
        if (inner := _attempt(lambda: value.__wrapped__)) or isinstance(value, FunctionType):
            return [
                inner,
                *(_cells(value) if isinstance(value, FunctionType) and not inner else ()),
            ]
        return _reduced(value) if self._is_users(type(value)) else None

    def _reach(self, function: FunctionType) -> list[Any]:
        """A function's code, and all that it names in any module of the user's."""
        self.folders.add(Path(function.__code__.co_filename).parent)
        codes = list(_nested(function.__code__))
        steps = [step for code in codes for step in dis.get_instructions(code)]
        loaded = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        named = {k: function.__globals__[k] for k in sorted(loaded & function.__globals__.keys())}
        names = sorted({name for code in codes for name in code.co_names})
        places = [*_imported_by(steps), *(v for v in named.values() if isinstance(v, ModuleType))]
        for place in places:  # which grows, down to the modules inside a package
            for name in (name for name in names if name in vars(place) and self._is_users(place)):
                value = named[f"{place.__name__}.{name}"] = vars(place)[name]
                places += [value] if isinstance(value, ModuleType) and value not in places else []
        self._note("", named)
        values = (v.__name__ if isinstance(v, ModuleType) else v for v in named.values())
        defaults = function.__defaults__, function.__kwdefaults__
        return [function.__code__, *defaults, vars(function), *_cells(function), *values]

    def _note(self, prefix: str, values: Mapping[str, Any]) -> None:
        plain = {k: v for k, v in values.items() if is_plain(v) and not k.startswith("_")}
        self.constants |= {prefix + name: repr(value)[:200] for name, value in plain.items()}

    def _is_users(self, thing: Any) -> bool:
        return (thing is not object and package_of(thing) in self.packages) or is_user_code(thing)

    def _content(self, name: str) -> bytes | None:
        """The digest of a data file of that name, for weights that are loaded on first use."""
        for folder in sorted(self.folders) if name.lower().endswith(DATA_SUFFIXES) else ():
            if os.path.isfile(folder / name):
                with (folder / name).open("rb") as file:
                    return hashlib.file_digest(file, "sha256").digest()
        return None


def _hashed(*parts: Any) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(f"{part}\0".encode(errors="replace") if isinstance(part, str) else part)
    return digest.digest()


def _of_tensor(values: Tensor) -> bytes:
    if nn.parameter.is_lazy(values):
        return _hashed("not yet initialised")
    dense = values.detach().cpu().to_dense().resolve_conj().resolve_neg()
    dense = dense.dequantize() if dense.is_quantized else dense
    raw = dense.contiguous().view(-1).view(torch.uint8).numpy().data if dense.numel() > 1 else None
    return _hashed(str(values.dtype), str(list(values.shape)), raw or str(dense.tolist()))


def _parts_of(module: nn.Module) -> list[Any]:
    attributes = sorted(modules.own_attributes(module).items(), key=lambda item: item[0])
    tables = [list(modules.registry_of(module, kind).items()) for kind in modules.REGISTRIES]
    hooks = [tuple(hook) for hook in modules.forward_hooks(module)]
    return [type(modules.uncompiled(module)), attributes, *tables, hooks]


def _imported_by(steps: list[dis.Instruction]) -> Iterator[ModuleType]:
    """The modules that a function imports when it runs."""
    package = ""
    for step in (step for step in steps if step.opname in ("IMPORT_NAME", "IMPORT_FROM")):
        package = step.argval if step.opname == "IMPORT_NAME" else package
        with suppress(ImportError, ValueError, TypeError):
            yield import_module(package + f".{step.argval}" * (step.opname == "IMPORT_FROM"))


def _graph_of(script: Any) -> list[Any]:
    """TorchScript's code, and the tensors that tracing has made constants."""
    graph = script.inlined_graph  # whose nodes last only as long as it does
    nodes = graph.findAllNodes("prim::Constant")
    return [script.code, *(node.output().toIValue() for node in nodes)]


def _uncompiled(value: Any) -> Any:
    is_function = isinstance(value, FunctionType)
    return vars(value).get("_torchdynamo_orig_callable", value) if is_function else value


def _reduced(value: Any) -> list[Any]:
    """An object as `copy` sees it. What cannot be copied, such as a lock, counts by its class."""
    reduced = _attempt(lambda: value.__reduce_ex__(4))
    if not isinstance(reduced, tuple):
        return [type(value), _attempt(lambda: vars(value)) if is_user_code(type(value)) else None]
    return [type(value), *(list(p) if isinstance(p, Iterator) else p for p in reduced[1:])]


def _cells(function: FunctionType) -> list[Any]:
    cells = function.__closure__ or ()
    return [_attempt(partial(getattr, cell, "cell_contents")) for cell in cells]


def _attempt(read: Any) -> Any:
    with suppress(Exception):  # an object of any library can refuse in any way
        return read()
    return None


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)
