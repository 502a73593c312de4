"""Telling whose code a class or a function is: torchfasura's, a library's, or the caller's own."""

import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from torch import nn

from torchfasura.core.plain import Settings, is_config_container

_LIBRARIES = {"torch", "torchfasura", "abc", "typing"}


def package_of(definition: Any) -> str:
    """Return the name of the top-level package of a Python module, a class or a function."""
    name = definition.__name__ if isinstance(definition, ModuleType) else definition.__module__
    return str(name).partition(".")[0]


def is_user_code(definition: Any) -> bool:
    """Whether a class, a function or a Python module is the caller's own.

    That is, it comes from a script, a notebook, or a package that is not an installed library.
    """
    package = package_of(definition)
    file = Path(getattr(sys.modules.get(package), "__file__", None) or "")
    installed = {"site-packages", "dist-packages"} & set(file.parts)
    return not (installed or package in sys.stdlib_module_names or package in _LIBRARIES)


def is_foreign_class(kind: type) -> bool:
    """Whether a class is neither torch's nor torchfasura's. It may be an installed library's."""
    return package_of(kind) not in _LIBRARIES


def foreign_packages(module: nn.Module) -> set[str]:
    """Return the packages, but for torch and torchfasura, that define a module's classes.

    The classes of all submodules count, and so do their bases.
    """
    classes = (base for part in module.modules() for base in type(part).__mro__[:-1])
    return {package_of(kind) for kind in classes if is_foreign_class(kind)}


def without_config_library(value: Any) -> Any:
    """A library's mapping as `Settings`, and its sequence as a list. Other values are returned.

    A checkpoint holds such a container, OmegaConf's for example, in this form.
    """
    if not is_config_container(value) or is_user_code(type(value)):
        return value
    return Settings(value.items()) if isinstance(value, Mapping) else list(value)
