"""Command-line options made from a function's signature, with a YAML file for defaults."""

import inspect
import json
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn, TypeVar, get_args, get_origin, get_type_hints

import torch
from docstring_parser import parse as parse_docstring
from jsonargparse import ArgumentParser, Namespace

from torchfasura.core.errors import InputError, unknown_name_error
from torchfasura.core.plain import Integers, Numbers
from torchfasura.experiments.scorecards.scoring import Scenarios
from torchfasura.experiments.setup import CodebookLike, Effects
from torchfasura.reports.curves import Result
from torchfasura.serialization.codebooks import SchemeLike
from torchfasura.serialization.config import match_keys, parse_yaml, read_config
from torchfasura.serialization.recipes import Source, Sources

T = TypeVar("T")
Described = str | dict[str, Any]
# Functions also take live objects, which a command line cannot give.
_SIMPLER: dict[Any, Any] = {
    Source: Described,
    Sources: list[Described],
    Integers: list[int],
    Numbers: list[float],
    SchemeLike: Described | None,
    CodebookLike: str | None,
    Effects: list[Described],
    Scenarios: list[str],
    Result | Sequence[Result]: list[str],
    str | Path: str,
    str | Path | None: str | None,
    str | Path | Sequence[str | Path]: list[str],
    str | torch.device | None: str | None,
}


class _Parser(ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise InputError(" ".join(message.replace("Parser key", "option").split())[:300])


class Options:
    """The options of one command. `--ebn0-db` on the command line is `ebn0_db` in the file.

    Args:
        command: Its name.
        summary: The function whose docstring describes it.
    """

    def __init__(self, command: str, summary: Callable[..., Any]) -> None:
        description = parse_docstring(summary.__doc__ or "").short_description
        self.parser = _Parser(prog=f"torchfasura {command}", description=description)
        self.parser.add_argument(
            "--config", metavar="FILE", help="A YAML file of these options. Flags win."
        )
        self.lists: dict[str, Any] = {}
        self.names: list[str] = []
        self.values: dict[str, Any] = {}

    def add(self, name: str, kind: Any, default: Any, help: str, positional: bool = False) -> None:
        """Add one option."""
        kind, extra = _SIMPLER.get(kind, kind), dict[str, Any]()
        if get_origin(kind) in (Sequence, list):
            kind = self.lists[name] = _SIMPLER.get(get_args(kind)[0], get_args(kind)[0])
            default, extra = list(default or ()), {"nargs": "*"}
        elif positional or kind is bool:
            extra = {"nargs": "?"}
        flag = name if positional else f"--{name.replace('_', '-')}"
        self.parser.add_argument(flag, type=kind, default=default, help=help, **extra)
        self.names.append(name)

    def add_all(
        self, source: Callable[..., Any], skip: Collection[str] = (), positional: str = ""
    ) -> "Options":
        """Add the parameters of a function or a dataclass, described by its docstring."""
        notes = {
            p.arg_name: p.description or "" for p in parse_docstring(source.__doc__ or "").params
        }
        hints = get_type_hints(source)
        for name, parameter in inspect.signature(source).parameters.items():
            if name not in (*skip, *self.names, "setup", "search"):
                plain = type(parameter.default) in (bool, int, float, str, tuple)
                default = parameter.default if plain else None
                self.add(name, hints[name], default, notes[name], name == positional)
        return self

    def parse(self, arguments: Sequence[str]) -> "Options":
        """Read the command line over the file that `--config` names."""
        words = self._tidy(arguments)
        if (config := self.parser.parse_args(words).config) is not None:
            # An empty value stands for the default.
            settings = read_config(config)
            match_keys(settings, [*self.names, "preset"], "config key")
            settings = {key: value for key, value in settings.items() if value is not None}
            if "preset" in settings and "receiver" in self.names:
                settings.setdefault("receiver", settings.pop("preset"))
            settings = match_keys(settings, self.names, "config key")
            for name in settings.keys() & self.lists.keys():
                if not isinstance(value := settings[name], list):
                    settings[name] = [value]
            checked = self.parser.parse_object(settings)
            self.parser.set_defaults({name: checked[name] for name in settings})
        parsed = self.parser.parse_args(words)
        self.values = {name: _plain(parsed[name]) for name in self.names}
        return self

    def require(self, *names: str) -> "Options":
        """Refuse to go on without these."""
        for name in names:
            if self.values[name] in (None, []):
                raise InputError(f"no {name} is given: see `{self.parser.prog} --help`")
        return self

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    def call(self, function: Callable[..., T], **others: Any) -> T:
        """Call a function with the options that it takes."""
        wanted = inspect.signature(function).parameters
        return function(
            **{name: value for name, value in self.values.items() if name in wanted} | others
        )

    def _tidy(self, arguments: Sequence[str]) -> list[str]:
        """Accept either dash in a flag, a bare switch, and a list in brackets or commas."""
        flags = [f"--{name.replace('_', '-')}" for name in (*self.names, "config", "help")]
        words, name = list[str](), ""
        switches = {a.dest for a in self.parser._actions if getattr(a, "_typehint", None) is bool}
        for word, following in zip(arguments, [*arguments[1:], ""], strict=False):
            if not word.startswith("--"):
                words += self._values(name, word)
                continue
            flag, equals, value = word.partition("=")
            if (flag := flag.lower().replace("_", "-")) not in flags:
                raise unknown_name_error("option", flag, flags)
            name = flag[2:].replace("-", "_")
            words += [flag, *self._values(name, value)] if equals else [flag]
            if name in switches and not equals and following.lower() not in ("true", "false"):
                words.append("true")
        return words

    def _values(self, name: str, word: str) -> list[str]:
        if self.lists.get(name) in (int, float) and not word.startswith("-h"):
            return [value.strip() for value in word.strip("[]").split(",") if value.strip()]
        if name in self.lists and word.startswith("["):
            return [
                json.dumps(v) if isinstance(v, Mapping) else str(v) for v in parse_yaml(word, name)
            ]
        return [word]


def _plain(value: Any) -> Any:
    """The parser turns a class path inside a mapping into an object of its own."""
    if isinstance(value, Namespace):
        return value.as_dict()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return list(map(_plain, value)) if isinstance(value, list) else value
