"""Decorators by which a function or a class still takes the names of an earlier release."""

import warnings
from collections.abc import Callable
from functools import wraps
from types import FunctionType
from typing import Any, TypeVar

Decorated = TypeVar("Decorated")


def renamed_arguments(**new_names: str) -> Callable[[Decorated], Decorated]:
    """Let a function also take old keywords, each given as `old="new"`."""

    def decorate(function: Any) -> Any:
        @wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            for old in keywords.keys() & new_names.keys():
                _warn(f"the argument {old}", new_names[old])
            translated = {new_names.get(name, name): value for name, value in keywords.items()}
            return function(*arguments, **translated)

        vars(call)["renamed_arguments"] = new_names  # which its signature does not show
        return call

    return decorate


def renamed_attributes(**new_names: str) -> Callable[[Decorated], Decorated]:
    """Let a class keep the old names of its attributes and methods, each given as `old="new"`.

    The constructor also takes the old names as keywords. A subclass that overrides a method under
    either name overrides it under both.
    """

    def decorate(kind: Any) -> Any:
        for name in {"__init__", "__new__", "_replace"} & vars(kind).keys():
            setattr(kind, name, renamed_arguments(**new_names)(getattr(kind, name)))
        for old, new in new_names.items():
            setattr(kind, old, _alias(kind, old, new))
        if kind.__setattr__ not in (object.__setattr__, tuple.__setattr__):
            _translate_assignments(kind, new_names)
        _translate_overrides(kind, new_names)
        return kind

    return decorate


def _alias(kind: type, old: str, new: str) -> Any:
    """The class attribute that stands under the old name, and leads to the new one."""
    label = f"{kind.__name__}.{old}"
    definition = next((vars(base)[new] for base in kind.__mro__ if new in vars(base)), None)
    if isinstance(definition, classmethod | staticmethod):
        return type(definition)(_with_warning(definition.__func__, label, new))
    if isinstance(definition, FunctionType):
        return _with_warning(definition, label, new)

    def read(self: Any) -> Any:
        _warn(label, new)
        # Not `getattr`, or a subclass's property that reads `super().old` would call itself.
        return definition.__get__(self) if isinstance(definition, property) else getattr(self, new)

    def write(self: Any, value: Any) -> None:
        _warn(label, new)
        setattr(self, new, value)

    return property(read, write)


def _with_warning(method: Callable[..., Any], label: str, new: str) -> Callable[..., Any]:
    @wraps(method)
    def call(*arguments: Any, **keywords: Any) -> Any:
        _warn(label, new)
        return method(*arguments, **keywords)

    return call


def _translate_assignments(kind: Any, new_names: dict[str, str]) -> None:
    """Make `object.old = value` set the new attribute, where `__setattr__` bypasses setters."""
    set_attribute = kind.__setattr__

    def __setattr__(self: Any, name: str, value: Any) -> None:
        if name in new_names:
            _warn(f"{kind.__name__}.{name}", new_names[name])
        set_attribute(self, new_names.get(name, name), value)

    kind.__setattr__ = __setattr__


def _translate_overrides(kind: Any, new_names: dict[str, str]) -> None:
    """Make what a subclass defines under the old or the new name hold under both."""

    def __init_subclass__(subclass: Any, **keywords: Any) -> None:
        super(kind, subclass).__init_subclass__(**keywords)
        for old, new in new_names.items():
            if old in vars(subclass) and new not in vars(subclass):
                _warn(f"{kind.__name__}.{old}", new)
                setattr(subclass, new, vars(subclass)[old])
            elif new in vars(subclass) and old not in vars(subclass):
                setattr(subclass, old, _alias(subclass, old, new))

    kind.__init_subclass__ = classmethod(__init_subclass__)


def _warn(old: str, new: str) -> None:
    warnings.warn(f"{old} is now {new}", DeprecationWarning, stacklevel=3)
