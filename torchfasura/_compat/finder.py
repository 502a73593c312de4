"""An import hook that serves the old modules and names listed in `old_names`."""

import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

from torchfasura._compat.old_names import MOVED_TO, RENAMED_IN, RETIRED

PREFIX = "torchfasura."
_PARENT_PACKAGES = {old.rpartition(".")[0] for old in MOVED_TO} - {""}
_HAVE_OLD_NAMES = {*MOVED_TO, *RENAMED_IN, *_PARENT_PACKAGES}


def install() -> None:
    """Put the finder before Python's own."""
    sys.meta_path.insert(0, _Finder())


class _Finder:
    """Makes each module that has vanished, and adds `__getattr__` to each that has lost a name."""

    def find_spec(self, name: str, path: Sequence[str] | None, _: object = None) -> Any:
        if not name.startswith(PREFIX) or name.removeprefix(PREFIX) not in _HAVE_OLD_NAMES:
            return None
        spec: Any = PathFinder.find_spec(name, path)
        # A folder without source files is what an update leaves of a package that has moved.
        if spec is None or spec.loader is None:
            is_package = name.removeprefix(PREFIX) in _PARENT_PACKAGES
            return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]
        spec.loader.exec_module = partial(_execute_with_old_names, spec.loader.exec_module)
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _VanishedModule(spec.name)

    def exec_module(self, _: ModuleType) -> None:
        pass


class _VanishedModule(ModuleType):
    """A module that holds nothing, so that reading or setting a name reaches its present place."""

    def __getattr__(self, name: str) -> Any:
        if name != "__all__":
            return _old_attribute(self, name)
        homes = MOVED_TO[self.__name__.removeprefix(PREFIX)]
        present = {name for home in homes for name in vars(import_module(PREFIX + home))}
        renamed = {old for home in homes for old in RENAMED_IN.get(home, ())}
        return [name for name in present | renamed if not name.startswith("_")]

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("_") or isinstance(value, _VanishedModule):
            return super().__setattr__(name, value)
        place = _present_place(self, name, stacklevel=3)
        vars(self).setdefault(f"_original_{name}", (*place, getattr(*place)))
        return setattr(*place, value)

    def __delattr__(self, name: str) -> None:
        """Restore the original value, which is what `mock.patch` expects of deleting its own."""
        setattr(*vars(self).pop(f"_original_{name}"))


def _execute_with_old_names(execute: Callable[[ModuleType], None], module: ModuleType) -> None:
    execute(module)
    vars(module)["__getattr__"] = lambda name: _old_attribute(module, name)


def _old_attribute(module: ModuleType, name: str) -> Any:
    """The submodule or the object that `module.name` meant in an earlier release."""
    submodule = f"{module.__name__}.{name}"
    # Python also asks for a present submodule in this way, before it imports it.
    spec = PathFinder.find_spec(name, vars(module).get("__path__", []))
    if spec is not None and spec.loader is not None:
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
    if submodule.removeprefix(PREFIX) in MOVED_TO:
        return import_module(submodule)
    return getattr(*_present_place(module, name, stacklevel=4))


def _present_place(module: ModuleType, name: str, stacklevel: int) -> tuple[ModuleType, str]:
    """The module that now holds `module.name`, and the name there. Warns of the change."""
    old_path = module.__name__.removeprefix(PREFIX)
    paths = [] if name.startswith("_") else [old_path, *MOVED_TO.get(old_path, ())]
    for path in paths:
        home = module if path == old_path else import_module(PREFIX + path)
        new = RENAMED_IN.get(path, {}).get(name, name)
        if new in vars(home):
            change = "no longer used by torchfasura" if path == RETIRED else _now(home, new)
            message = f"{module.__name__}.{name} is {change}"
            warnings.warn(message, DeprecationWarning, stacklevel=stacklevel)
            return home, new
    raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")


def _now(home: ModuleType, name: str) -> str:
    """`now PATH`, with the public path of a name if it has one."""
    package = sys.modules[".".join(home.__name__.split(".")[:2])]
    is_public = name in vars(package).get("__all__", ())
    return f"now {(package if is_public else home).__name__}.{name}"
