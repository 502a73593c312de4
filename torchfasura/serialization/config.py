"""YAML configuration, and the modules that it names by class path."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml

from torchfasura.core.errors import InputError, unknown_name_error
from torchfasura.core.limits import MAX_CONFIG_BYTES
from torchfasura.files.text import UNREADABLE, read_text

CONFIG_VERSION = 1


class _Loader(yaml.SafeLoader):
    """Reads `1e-3` as a number and `010` as ten, and refuses a key that is given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if (name := normalise_key(key.value)) in seen:
                raise InputError(f"line {key.start_mark.line + 1} gives {name!r} again: keep one")
            seen.add(name)
        return super().construct_mapping(node, deep)

    def construct_scalar(self, node: Any) -> Any:
        if UNREADABLE in node.value:
            raise InputError(f"line {node.start_mark.line + 1} is not UTF-8 text: save it as UTF-8")
        return super().construct_scalar(node)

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


def normalise_key(key: object) -> str:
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
    content = parse_yaml(read_text(path, MAX_CONFIG_BYTES, lenient=True), path)
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold lines of `key: value`, and holds none")
    settings = {normalise_key(key): value for key, value in content.items()}
    version = settings.pop("version", None)
    if version not in (None, CONFIG_VERSION, str(CONFIG_VERSION)):
        raise InputError(
            f"{path} has version {version!r}, not {CONFIG_VERSION}: upgrade torchfasura"
        )
    return settings


def match_keys(settings: Mapping[str, Any], allowed: Iterable[str], kind: str) -> dict[str, Any]:
    """`settings` with each key spelled as in `allowed`. An unknown key is refused."""
    spellings = {normalise_key(key): key for key in allowed}
    for key in settings:
        if normalise_key(key) not in spellings:
            raise unknown_name_error(kind, key, spellings.values())
    return {spellings[normalise_key(key)]: value for key, value in settings.items()}
