"""Result files: versioned JSON Lines, appended to frame by frame.

The first line holds the configuration. Each run that adds frames writes a line with its command,
its device and what made each receiver's counts, and then one line for each frame.
"""

import json
import os
import platform
import shlex
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchfasura import __version__
from torchfasura.core.errors import InputError
from torchfasura.core.limits import MAX_ARRAY_BYTES
from torchfasura.core.plain import plain
from torchfasura.experiments.transmitters import transmitter_name
from torchfasura.files.modules import module_class
from torchfasura.files.text import decode_text, exclusively, existing, write_text
from torchfasura.metrics import Counts

FORMAT, RESULTS_VERSION = "torchfasura-results", 1


class Point(NamedTuple):
    """One receiver in one condition."""

    receiver: str
    users: int
    antennas: int
    ebn0_db: float


class Outcome(NamedTuple):
    """One frame's counts, and the receiver's time on it."""

    counts: Counts
    seconds: float


class Results:
    """The frames measured under one configuration, by point and frame number."""

    def __init__(self, config: dict[str, Any]) -> None:
        self.config = json.loads(json.dumps(plain(config)))
        self.frames: dict[Point, dict[int, Outcome]] = defaultdict(dict)
        self.makers: dict[str, dict[str, Any] | None] = {}
        """What made each receiver's frames. None where the file does not say."""
        self._file: int | None = None
        self._unwritten = ""

    @cached_property
    def transmitter(self) -> str:
        """A name for the configuration's scheme or codebook."""
        return transmitter_name(self.config)

    @classmethod
    def read(cls, path: str | Path) -> "Results":
        """Open a result file. A last line that a crash cut short is left out."""
        return cls._parse(_whole_lines(existing(path, MAX_ARRAY_BYTES)), path)

    @classmethod
    @contextmanager
    def recording(
        cls,
        path: str | Path,
        config: dict[str, Any],
        makers: dict[str, Any] | None = None,
        device: str | None = None,
    ) -> Iterator["Results"]:
        """Hold a result file for appending. One that exists must have the same configuration.

        Args:
            path: The file.
            config: What is measured.
            makers: For each receiver, what makes its counts. A file that says otherwise is refused.
            device: Where they are made.
        """
        path, results = Path(path).expanduser(), cls(config)
        path.parent.mkdir(parents=True, exist_ok=True)
        with exclusively(path):
            if not path.exists() or not existing(path, MAX_ARRAY_BYTES).stat().st_size:
                header = {"format": FORMAT, "version": RESULTS_VERSION, "config": results.config}
                write_text(path, json.dumps(header) + "\n", overwrite=True)
            else:
                results = cls._resume(path, results.config, makers or {})
            results._file = os.open(path, os.O_WRONLY | os.O_APPEND | getattr(os, "O_BINARY", 0))
            run = _provenance() | {"device": device, "made_by": makers}
            results._unwritten = json.dumps({"run": run}) + "\n"
            try:
                yield results
            finally:
                os.close(results._file)
                results._file = None

    def add(self, point: Point, frame: int, outcome: Outcome) -> None:
        """Keep a frame, on disk too if this is recording."""
        if self._file is not None:
            record = {**point._asdict(), "frame": frame, **outcome.counts._asdict()}
            self._write(record | {"seconds": round(outcome.seconds, 4)})
        self.frames[point][frame] = outcome

    def confirm(self, receiver: str) -> None:
        """Record that this run decoded a receiver's earlier frames again, to the same counts."""
        self._write({"run": {"confirms": receiver}})

    def outcomes(self, point: Point, most: int | None = None) -> list[Outcome]:
        """The frames of a point in order, up to frame `most`."""
        frames = self.frames.get(point, {})
        return [frames[number] for number in sorted(frames) if most is None or number < most]

    def rows(self) -> list[dict[str, Any]]:
        """For `pandas.DataFrame`: a row for each frame."""
        return [
            {**point._asdict(), "frame": number, **counts._asdict(), "seconds": seconds}
            for point, frames in self.frames.items()
            for number, (counts, seconds) in sorted(frames.items())
        ]

    def counts(self, point: Point, most: int | None = None) -> list[Counts]:
        """The counts alone of `outcomes`."""
        return [outcome.counts for outcome in self.outcomes(point, most)]

    def _write(self, record: dict[str, Any]) -> None:
        assert self._file is not None
        line = json.dumps(record, separators=(",", ":"))
        data, self._unwritten = f"{self._unwritten}{line}\n".encode(), ""
        while data:
            data = data[os.write(self._file, data) :]

    @classmethod
    def _resume(cls, path: Path, config: dict[str, Any], makers: dict[str, Any]) -> "Results":
        text = _whole_lines(path)
        results = cls._parse(text, path)
        if keys := list(_differences(results.config, config)):
            raise InputError(
                f"{path} holds another configuration (it differs in {', '.join(keys)}): "
                "choose another file"
            )
        for name, maker in results.makers.items():
            if maker is not None and (keys := list(_differences(maker, makers.get(name, {})))):
                raise InputError(
                    f"{path} holds frames of {name!r} from other code or weights (it differs in "
                    f"{', '.join(keys)}): choose another file"
                )
        if path.read_bytes().startswith(text.encode()):
            os.truncate(path, len(text.encode()))
        else:  # an editor saved it in another encoding
            write_text(path, text, overwrite=True)
        return results

    @classmethod
    def _parse(cls, text: str, path: object) -> "Results":
        lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
        header = _json(lines[0][1]) if lines else None
        if not isinstance(header, dict) or header.get("format") != FORMAT or "config" not in header:
            raise InputError(f"{path} is not a torchfasura result file: choose another file")
        if header.get("version") != RESULTS_VERSION:
            raise InputError(f"{path} has version {header.get('version')!r}: upgrade torchfasura")
        results, makers = cls(header["config"]), dict[str, Any]()
        for number, line in lines[1:]:
            record = _json(line)
            try:
                if "run" not in record:
                    name = results._take(record)
                    first = results.makers.setdefault(name, makers.get(name))
                    mixed = (first or {}) != makers.get(name, {})
                elif name := record["run"].get("confirms"):
                    results.makers[name], mixed = makers[name], False
                else:
                    makers, mixed = dict(record["run"].get("made_by") or {}), False
            except (ArithmeticError, AttributeError, KeyError, TypeError, ValueError):
                raise InputError(f"{path}, line {number}, is damaged: delete that line") from None
            if mixed:
                raise InputError(
                    f"{path} mixes frames of {name!r} from different code or weights: delete the "
                    f"lines from {number} on"
                )
        return results

    def _take(self, record: dict[str, Any]) -> str:
        """Keep the frame on one line of a file, and give its receiver."""
        name, users, antennas, ebn0_db = (record[key] for key in Point._fields)
        counts = Counts(*(int(record[key]) for key in Counts._fields))
        if name not in self.config["receivers"] or min(counts) < 0:
            raise ValueError
        point = Point(name, int(users), int(antennas), float(ebn0_db))
        self.add(point, int(record["frame"]), Outcome(counts, float(record["seconds"])))
        return str(name)


def _json(line: str) -> Any:
    try:
        return json.loads(line)
    except ValueError:
        return None


def _whole_lines(path: Path) -> str:
    text = decode_text(path.read_bytes(), path)
    whole, newline, last = text.rpartition("\n")
    return text + "\n" if isinstance(_json(last), dict) else whole + newline


def _differences(old: Any, new: Any, prefix: str = "") -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in sorted(old.keys() | new.keys()):
            yield from _differences(old.get(key), new.get(key), f"{prefix}.{key}".lstrip("."))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        if any(any(_differences(a, b, prefix)) for a, b in zip(old, new, strict=True)):
            yield prefix
    elif old != new and not (prefix.endswith("class_path") and _one_class(old, new)):
        yield prefix


def _one_class(*paths: object) -> bool:
    """Whether these are paths to the same class of ours, which may have moved."""
    with suppress(InputError):
        if all(str(path).startswith("torchfasura.") for path in paths):
            return len({module_class(str(path)) for path in paths}) == 1
    return False


def _provenance() -> dict[str, Any]:
    program = Path(sys.argv[0]).name.replace("__main__.py", "torchfasura")
    versions = {name: version(name) for name in ("torch", "numpy", "numba")}
    return {
        "command": shlex.join([program, *sys.argv[1:]]),
        "versions": {"torchfasura": __version__, "python": platform.python_version(), **versions},
        "threads": torch.get_num_threads(),
    }
