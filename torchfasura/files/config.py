"""YAML configuration, and the modules that it names by class path."""

import inspect
import os
import re
import sys
from collections.abc import Iterable, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ArgumentError, ArgumentParser
from torch import nn

from torchfasura.errors import InputError, unknown
from torchfasura.files.text import read_text
from torchfasura.limits import MAX_CONFIG_BYTES

CONFIG_VERSION = 1


class _Loader(yaml.SafeLoader):
    """Reads `1e-3` as a number and `010` as ten, and refuses a key that is given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if (name := plain_key(key.value)) in seen:
                raise InputError(f"line {key.start_mark.line + 1} gives {name!r} again: keep one")
            seen.add(name)
        return super().construct_mapping(node, deep)

    def construct_integer(self, node: yaml.ScalarNode) -> int:
        decimal = re.fullmatch(r"[-+]?\d+", node.value)
        return int(node.value) if decimal else self.construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_integer)
_Loader.add_implicit_resolver("tag:yaml.org,2002:int", re.compile(r"[-+]?0\d+$"), "-+0")
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"[-+]?((\d+\.?\d*|\.\d+)[eE][-+]?\d+|\.\d+)$"),
    "-+.0123456789",
)


def plain_key(key: object) -> str:
    """A key without regard to letter case, or to dashes for underscores."""
    return str(key).strip().lower().replace("-", "_")


def parse_yaml(text: str, name: object) -> Any:
    """Plain values from YAML text."""
    try:
        return yaml.load(text.replace("\u2212", "-").replace("\xa0", " "), _Loader)
    except (yaml.YAMLError, InputError, RecursionError) as error:
        raise InputError(f"{name} is not valid YAML: {' '.join(str(error).split())}") from None


def read_config(path: str | Path) -> dict[str, Any]:
    """The settings in a YAML file, with plain top-level keys and without its `version`."""
    content = parse_yaml(read_text(path, MAX_CONFIG_BYTES), path)
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold lines of `key: value`, and holds none")
    settings = {plain_key(key): value for key, value in content.items()}
    if (version := settings.pop("version", CONFIG_VERSION)) != CONFIG_VERSION:
        raise InputError(
            f"{path} has version {version!r}, not {CONFIG_VERSION}: upgrade torchfasura"
        )
    return settings


def known_keys(settings: Mapping[str, Any], allowed: Iterable[str], kind: str) -> dict[str, Any]:
    """`settings` with each key spelled as in `allowed`. An unknown key is refused."""
    spellings = {plain_key(key): key for key in allowed}
    for key in settings:
        if plain_key(key) not in spellings:
            raise unknown(kind, key, spellings.values())
    return {spellings[plain_key(key)]: value for key, value in settings.items()}


def module_spec(spec: Any) -> dict[str, Any]:
    """`{class_path, init_args}` in full, from that or from a class path alone."""
    if isinstance(spec, str):
        spec = {"class_path": spec}
    if isinstance(spec, Mapping):
        spec = known_keys(spec, ["class_path", "init_args"], "module key")
        if isinstance(spec.get("class_path"), str) and isinstance(
            spec.get("init_args") or {}, Mapping
        ):
            return {
                "class_path": spec["class_path"],
                "init_args": dict(spec.get("init_args") or {}),
            }
    raise InputError(f"a module is given as class_path, with init_args if it has any; got {spec!r}")


def module_class(class_path: str) -> type[nn.Module]:
    """Import an `nn.Module` subclass. Files in the working directory count, after all others."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    home, _, name = class_path.rpartition(".")
    try:
        module = import_module(home)
    except (ImportError, ValueError, TypeError) as error:
        raise InputError(
            f"cannot import {class_path!r}, wanted as package.Class: {error}"
        ) from None
    classes = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, nn.Module)
    }
    if name not in classes:
        raise unknown(f"nn.Module in {home}", name, classes)
    return classes[name]


def build_module(spec: Any) -> nn.Module:
    """The module that `{class_path, init_args}` describes, with its arguments type-checked."""
    spec = module_spec(spec)
    kind, arguments = module_class(spec["class_path"]), spec["init_args"]
    parameters = inspect.signature(kind).parameters
    if kind.__init__ is nn.Module.__init__:
        parameters = {}  # type: ignore[assignment]
    if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters.values()):
        arguments = known_keys(arguments, parameters, f"argument of {kind.__name__}")
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(kind, "module", fail_untyped=False)
    try:
        module: nn.Module = parser.instantiate(parser.parse_object({"module": arguments})).module
    except ArgumentError as error:
        raise InputError(f"{kind.__name__}: {' '.join(str(error).split())}") from None
    return module
