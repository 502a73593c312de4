"""A digest of a caller's object: its state, the code that it can reach, and the files it names.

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
from torchfasura.serialization.user_code import (
    foreign_packages,
    is_user_code,
    package_of,
    without_config_library,
)

DATA_SUFFIXES = (
    *(".pt", ".pth", ".ckpt", ".safetensors", ".onnx", ".pkl", ".npy", ".npz", ".mat", ".h5"),
    *(".json", ".yaml", ".yml", ".txt", ".csv", ".bin", ".dat"),
)
"""A string with one of these suffixes that names a file counts by that file's content."""
_TYPES_HASHED_BY_REPR = int | float | complex | bytes | range | Enum | torch.dtype | torch.device
_MAX_LIBRARY_DEPTH = 6
"""How many objects of installed libraries to look into, one inside another."""


def fingerprint(module: Any, opaque: Mapping[int, str] | None = None) -> str:
    """Return 16 hexadecimal digits that change whenever what an object computes may have changed.

    The code of installed libraries counts by its name alone.

    Args:
        module: A module, or any value that a module may hold.
        opaque: A name for each object that is not to be looked into, by its `modules.object_id`.
    """
    is_module = isinstance(module, nn.Module)
    hasher = _Hasher(foreign_packages(module) if is_module else set(), opaque or {})
    includes_ties = is_module and modules.object_id(module) not in hasher.opaque
    return hasher.digest([module, _tied_members(module) if includes_ties else None]).hex()[:16]


def count_global_parameters(module: nn.Module) -> int:
    """Count the parameters that a module does not hold, but its code reaches by global names."""
    return sum(isinstance(value, nn.Parameter) for value, _ in _hash_code_of(module).seen.values())


def constants_of(module: nn.Module) -> dict[str, str]:
    """Return the plain globals and class attributes in a module's own code, as text by name.

    Only the caller's code counts. A checkpoint keeps these, to warn if one changes later.
    """
    return _hash_code_of(module, with_attributes=True).constants


def _hash_code_of(module: nn.Module, with_attributes: bool = False) -> "_Hasher":
    """Hash the classes and hooks of a module's parts, and perhaps their attributes, but no weights.

    Returns:
        The hasher, whose `seen` and `constants` then hold all that this code can reach.
    """
    hasher = _Hasher(set(), modules.paths_by_id(module))
    for _, part in modules.walk_modules(module):
        attributes = modules.own_attributes(part) if with_attributes else None
        hasher.digest([type(modules.uncompiled(part)), modules.forward_hooks(part), attributes])
    return hasher


def _tied_members(module: nn.Module) -> list[tuple[str, str]]:
    """Return `(path, first path)` for each submodule or tensor that a module holds once more."""
    first_paths = modules.paths_by_id(module)
    pairs = (
        (path, first_paths[modules.object_id(value)])
        for path, value in modules.walk_members(module)
    )
    return [(path, first) for path, first in pairs if path != first]


class _Hasher:
    """Hashes a value and, recursively, all that it holds or that its code refers to.

    Attributes:
        packages: Installed packages whose code is to count as the caller's own.
        opaque: A name for each object that is not to be looked into, by its id.
        folders: Where to look for data files: the working directory, and beside the caller's code.
        depth: The number of library objects around the value that is being hashed.
        seen: Each object so far with its digest, by id. Keeping it stops its id from being reused.
        constants: The plain globals and class attributes met so far, as text by name.
    """

    def __init__(self, packages: set[str], opaque: Mapping[int, str]) -> None:
        self.packages = packages
        self.opaque = opaque
        self.folders = {Path()}
        self.depth = 0
        self.seen: dict[int, tuple[Any, bytes]] = {}
        self.constants: dict[str, str] = {}

    def digest(self, value: Any) -> bytes:
        """Return the SHA-256 digest of any value. Each object is hashed only once."""
        value = value.item() if isinstance(value, np.generic) else without_config_library(value)
        if isinstance(value, str | PurePath):
            return self._digest_data_file(str(value)) or _sha256(repr(value))
        if value is None or isinstance(value, _TYPES_HASHED_BY_REPR):
            return _sha256(repr(value))
        if modules.object_id(value) in self.opaque:
            return _sha256("apart", self.opaque[modules.object_id(value)])
        value = _uncompiled_function(value)
        if id(value) not in self.seen:
            # This placeholder ends the recursion if the object refers back to itself.
            self.seen[id(value)] = value, _sha256("an enclosing object")
            self.seen[id(value)] = value, self._digest_object(value)
        return self.seen[id(value)][1]

    def _digest_object(self, value: Any) -> bytes:
        """Hash a tensor or an array by its values, and other objects by name and contents."""
        if isinstance(value, Tensor):
            return _digest_tensor(value)
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return _sha256(str(value.dtype), str(value.shape), value.tobytes())
        unwrapped = modules.uncompiled(value) if isinstance(value, nn.Module) else value
        name = _call_or_none(lambda: unwrapped.__name__) or type(unwrapped).__name__
        contents = self._contents_of(value)
        is_library_object = contents is None
        if contents is None:
            contents = _pickle_state(value) if self.depth < _MAX_LIBRARY_DEPTH else []
        self.depth += is_library_object
        digests = [self.digest(item) for item in contents]
        self.depth -= is_library_object
        return _sha256(str(name), *digests)

    def _contents_of(self, value: Any) -> list[Any] | None:
        """Return the values that determine what an object does, to be hashed in its place.

        The result is None for an object of a library that no rule here covers.
        """
        if type(value) in (list, tuple):
            return list(value)
        if isinstance(value, torch.jit.ScriptModule):
            return [dict(value.state_dict()), _call_or_none(lambda: _torchscript_contents(value))]
        if isinstance(value, nn.Module):
            return _module_contents(value)
        if isinstance(value, Mapping):
            return [
                type(value),
                _call_or_none(partial(getattr, value, "default_factory")),
                *value.items(),
            ]
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, type):
            return self._class_contents(value)
        if isinstance(value, FunctionType) and self._is_callers_code(value):
            return self._function_contents(value)
        if isinstance(value, CodeType):
            return [value.co_code, value.co_names, value.co_consts]
        if isinstance(value, partial):
            return [value.func, value.args, value.keywords]
        if isinstance(value, MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, torch.jit.ScriptFunction):
            return _torchscript_contents(value)
        if isinstance(value, np.random.Generator):
            return [value.bit_generator.state]
        if isinstance(value, ModuleType):
            # The Python module is held as a value, so any of its names may be read.
            own = [*vars(value).items()] if self._is_callers_code(value) else []
            return [(k, v) for k, v in own if k[:2] != "__" and not isinstance(v, ModuleType)]
        wrapped = _call_or_none(lambda: value.__wrapped__)
        if wrapped:
            return [wrapped]
        if isinstance(value, FunctionType):
            return [wrapped, *_closure_values(value)]
        return _pickle_state(value) if self._is_callers_code(type(value)) else None

    def _class_contents(self, kind: type) -> list[Any]:
        """Return the names of a class's bases, and the members that the caller's code defines."""
        members = [
            (name, member)
            for base in filter(self._is_callers_code, kind.__mro__)
            for name, member in vars(base).items()
            if callable(member) or not name.startswith(("__", "_abc"))
        ]
        self._record_constants(f"{kind.__name__}.", dict(reversed(members)))
        return [*(base.__name__ for base in kind.__mro__), *members]

    def _function_contents(self, function: FunctionType) -> list[Any]:
        """Return a function's code, defaults and closure, and the globals that the code names."""
        self.folders.add(Path(function.__code__.co_filename).parent)
        referenced = self._referenced_globals(function)
        self._record_constants("", referenced)
        values = (v.__name__ if isinstance(v, ModuleType) else v for v in referenced.values())
        defaults = function.__defaults__, function.__kwdefaults__
        return [function.__code__, *defaults, vars(function), *_closure_values(function), *values]

    def _referenced_globals(self, function: FunctionType) -> dict[str, Any]:
        """Return the globals that a function names, in its own file or the caller's other files.

        A global of another file has the key `module.name`.
        """
        codes = list(_walk_code_objects(function.__code__))
        steps = [step for code in codes for step in dis.get_instructions(code)]
        loaded = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        own_globals = function.__globals__
        referenced = {name: own_globals[name] for name in sorted(loaded & own_globals.keys())}
        names = sorted({name for code in codes for name in code.co_names})
        sources = list(_modules_imported_by(steps))
        sources += [value for value in referenced.values() if isinstance(value, ModuleType)]
        for source in sources:  # The list grows, down to the modules inside a package.
            for name in names:
                if name in vars(source) and self._is_callers_code(source):
                    value = vars(source)[name]
                    referenced[f"{source.__name__}.{name}"] = value
                    if isinstance(value, ModuleType) and value not in sources:
                        sources.append(value)
        return referenced

    def _record_constants(self, prefix: str, values: Mapping[str, Any]) -> None:
        """Add the public, plain `values` to `constants`, as text under `prefix` and their names."""
        plain = {k: v for k, v in values.items() if is_plain(v) and not k.startswith("_")}
        self.constants |= {prefix + name: repr(value)[:200] for name, value in plain.items()}

    def _is_callers_code(self, definition: Any) -> bool:
        """Whether a class, a function or a Python module is the caller's, so its code is hashed."""
        return (
            definition is not object and package_of(definition) in self.packages
        ) or is_user_code(definition)

    def _digest_data_file(self, name: str) -> bytes | None:
        """Return the digest of the data file that a string names, or None if it names none.

        This catches weights that a stage loads on first use.
        """
        if not name.lower().endswith(DATA_SUFFIXES):
            return None
        for folder in sorted(self.folders):
            if os.path.isfile(folder / name):
                with (folder / name).open("rb") as file:
                    return hashlib.file_digest(file, "sha256").digest()
        return None


def _sha256(*parts: Any) -> bytes:
    """Return the SHA-256 digest of some strings and byte buffers, taken in order."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(f"{part}\0".encode(errors="replace") if isinstance(part, str) else part)
    return digest.digest()


def _digest_tensor(values: Tensor) -> bytes:
    """Hash a tensor's dtype, shape and values, whatever its device and memory layout."""
    if nn.parameter.is_lazy(values):
        return _sha256("not yet initialised")
    dense = values.detach().cpu().to_dense().resolve_conj().resolve_neg()
    dense = dense.dequantize() if dense.is_quantized else dense
    raw = dense.contiguous().view(-1).view(torch.uint8).numpy().data if dense.numel() > 1 else None
    return _sha256(str(values.dtype), str(list(values.shape)), raw or str(dense.tolist()))


def _module_contents(module: nn.Module) -> list[Any]:
    """Return a module's class, attributes, submodules, parameters, buffers and forward hooks."""
    attributes = sorted(modules.own_attributes(module).items(), key=lambda item: item[0])
    registries = [list(modules.registry_of(module, kind).items()) for kind in modules.REGISTRIES]
    hooks = [tuple(hook) for hook in modules.forward_hooks(module)]
    return [type(modules.uncompiled(module)), attributes, *registries, hooks]


def _modules_imported_by(steps: list[dis.Instruction]) -> Iterator[ModuleType]:
    """Import and yield each Python module that a function's bytecode `steps` would import."""
    package = ""
    for step in steps:
        if step.opname == "IMPORT_NAME":
            package = step.argval
            name = package
        elif step.opname == "IMPORT_FROM":
            name = f"{package}.{step.argval}"
        else:
            continue
        # What follows `from package import` need not be a module.
        with suppress(ImportError, ValueError, TypeError):
            yield import_module(name)


def _torchscript_contents(script: Any) -> list[Any]:
    """Return a TorchScript object's code, and the constants that tracing has put into its graph."""
    graph = script.inlined_graph  # The graph must be kept while its nodes are read.
    nodes = graph.findAllNodes("prim::Constant")
    return [script.code, *(node.output().toIValue() for node in nodes)]


def _uncompiled_function(value: Any) -> Any:
    """Return the function that `torch.compile` has wrapped, or any other value unchanged."""
    is_function = isinstance(value, FunctionType)
    return vars(value).get("_torchdynamo_orig_callable", value) if is_function else value


def _pickle_state(value: Any) -> list[Any]:
    """Return an object's class, and the state that `pickle` or `copy` would take from it.

    An object that cannot be pickled, such as a lock, gives its class, and its attributes if the
    class is the caller's.
    """
    reduced = _call_or_none(lambda: value.__reduce_ex__(4))
    if not isinstance(reduced, tuple):
        return [
            type(value),
            _call_or_none(lambda: vars(value)) if is_user_code(type(value)) else None,
        ]
    return [type(value), *(list(p) if isinstance(p, Iterator) else p for p in reduced[1:])]


def _closure_values(function: FunctionType) -> list[Any]:
    """Return the values that a function has captured from enclosing scopes. Unset ones are None."""
    cells = function.__closure__ or ()
    return [_call_or_none(partial(getattr, cell, "cell_contents")) for cell in cells]


def _call_or_none(read: Any) -> Any:
    """Return `read()`, or None if that raises any exception."""
    with suppress(Exception):  # An object of any library can refuse in any way.
        return read()
    return None


def _walk_code_objects(code: CodeType) -> Iterator[CodeType]:
    """Yield a code object, and those of all functions and classes that are defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _walk_code_objects(constant)
