"""Whose code a class or a function is: ours, a library's, or the user's own."""

import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from torch import nn

_LIBRARIES = {"torch", "torchfasura", "abc", "typing"}


def package_of(thing: Any) -> str:
    """The top-level package of a module, a class or a function."""
    name = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__
    return str(name).partition(".")[0]


def is_user_code(thing: Any) -> bool:
    """Whether it comes from a script, a notebook or a package that is not an installed library."""
    package = package_of(thing)
    file = Path(getattr(sys.modules.get(package), "__file__", None) or "")
    installed = {"site-packages", "dist-packages"} & set(file.parts)
    return not (installed or package in sys.stdlib_module_names or package in _LIBRARIES)


def is_foreign_class(kind: type) -> bool:
    """Whether a class is neither torch's nor ours."""
    return package_of(kind) not in _LIBRARIES


def foreign_packages(module: nn.Module) -> set[str]:
    """The packages, other than torch and ours, from which a module's classes come."""
    classes = (base for part in module.modules() for base in type(part).__mro__[:-1])
    return {package_of(kind) for kind in classes if is_foreign_class(kind)}
