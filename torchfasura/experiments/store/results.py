"""Result files: versioned JSON Lines, appended to frame by frame.

The first line holds the configuration. Each run that adds frames writes a line with its command,
its device and a description of each of its receivers, and then one line for each frame.
"""

import json
import os
import platform
import shlex
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchfasura import __version__
from torchfasura.core.errors import InputError
from torchfasura.core.limits import MAX_ARRAY_BYTES
from torchfasura.core.plain import to_plain
from torchfasura.experiments.store.descriptions import (
    Description,
    Proof,
    Sender,
    differences,
    proof_needed,
)
from torchfasura.experiments.store.old_results import transmitter_of
from torchfasura.experiments.store.revisions import SOURCE
from torchfasura.files.text import decode_text, exclusively, existing, write_text
from torchfasura.metrics import Counts

FORMAT, RESULTS_VERSION = "torchfasura-results", 2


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
    """The frames measured under one configuration, by point and frame number.

    Args:
        config: What is measured.
        described: Each receiver's description. By default what the configuration tells of it.

    Attributes:
        frames: The `Outcome` of each frame, by `Point` and by the frame's number.
    """

    def __init__(
        self, config: dict[str, Any], described: Mapping[str, Description] | None = None
    ) -> None:
        self.config = _as_stored(config)
        self.frames: dict[Point, dict[int, Outcome]] = defaultdict(dict)
        self.described: dict[str, Description] = {}
        for name, identity in self.config.get("receivers", {}).items():
            known = (described or {}).get(name)
            known = known or Description(identity, None, transmitter_of(self.config, name), None)
            self.described[name] = known._replace(identity=identity)
        self.unproven: dict[str, Proof] = {}
        """Which of each receiver's stored frames this run must decode again, to rely on them."""
        self._file: int | None = None
        self._unwritten = ""

    @property
    def makers(self) -> dict[str, dict[str, Any] | None]:
        """What made each receiver's frames. None where the file does not say."""
        return {point.receiver: self.described[point.receiver].made_by for point in self.frames}

    @property
    def transmitter(self) -> str:
        """The name of the receivers' transmitter, or those of all if they differ."""
        return "; ".join(dict.fromkeys(each.sender.name for each in self.described.values()))

    def conditions_of(self, receiver: str) -> str:
        """In words, what sets a receiver's frames apart from informed ones on the plain channel."""
        blind = self.config.get("blind") or self.described[receiver].identity.get("blind")
        words = [*map(_worded, self.config.get("channel") or [])]
        return ", ".join(
            words + ["Poisson"] * bool(self.config.get("poisson")) + ["blind"] * bool(blind)
        )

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
        senders: Mapping[str, Sender] | None = None,
    ) -> Iterator["Results"]:
        """Hold a result file for appending. One that exists must have the same configuration.

        It may hold other receivers, which stay.

        Args:
            path: The file.
            config: What is measured.
            makers: For each receiver, what makes its counts. A file that says otherwise is refused.
            device: Where they are made.
            senders: Each receiver's transmitter. By default what the configuration tells.
        """
        path, makers = Path(path).expanduser(), makers or {}
        described = {
            name: Description(
                identity,
                makers.get(name),
                senders[name] if senders else transmitter_of(config, name),
                SOURCE,
            )
            for name, identity in config.get("receivers", {}).items()
        }
        results = asked = cls(config, described)
        path.parent.mkdir(parents=True, exist_ok=True)
        with exclusively(path):
            if not path.exists() or not existing(path, MAX_ARRAY_BYTES).stat().st_size:
                header = {"format": FORMAT, "version": RESULTS_VERSION, "config": results.config}
                write_text(path, json.dumps(header) + "\n", overwrite=True)
            else:
                results = cls._parse(text := _whole_lines(path), path)
                results._go_on_with(path, asked)
                _cut_to(path, text)
            results._file = os.open(path, os.O_WRONLY | os.O_APPEND | getattr(os, "O_BINARY", 0))
            run = _provenance() | {"device": device, "made_by": makers, "source": SOURCE}
            run["receivers"] = asked.config.get("receivers", {})
            run["transmitters"] = {name: each.sender._asdict() for name, each in described.items()}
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

    def _go_on_with(self, path: Path, asked: "Results") -> None:
        """Take in the receivers of a new run, or refuse it."""
        senders = [{each.sender.name for each in r.described.values()} for r in (self, asked)]
        # One transmitter can be named in several ways, and each receiver's is checked below.
        aside = dict.fromkeys(
            ["receivers", *["scheme", "codebook"] * bool(senders[0] & senders[1])]
        )
        old, new = ({"paired": False} | each.config | aside for each in (self, asked))
        if keys := list(differences(old, new)):
            raise InputError(
                f"{path} holds another configuration (it differs in {', '.join(keys)}): "
                "choose another file"
            )
        held, added = (
            {each.sender.name for each in r.described.values() if each.takes_any_codebook}
            for r in (self, asked)
        )
        if self.frames and held and added and not held & added:
            raise InputError(
                f"{path} holds frames on another transmitter ({min(held)}, and not {min(added)}): "
                "choose another file, or name that one with --scheme and --codebook-seed"
            )
        channel = (
            next(iter(asked.described.values())).entries("channel effect")
            if asked.described
            else {}
        )
        for name in dict.fromkeys(point.receiver for point in self.frames):
            stored, held_as = self.described[name], f"{path} holds frames of {name!r}"
            if name in asked.described:
                self.unproven[name] = proof_needed(stored, asked.described[name], held_as)
            elif stored.entries("channel effect") != channel:
                raise InputError(
                    f"{held_as} from other code or weights (it differs in the channel's effects): "
                    f"choose another file or, if they are the same, name {name!r} in this run too"
                )
        for name, description in asked.described.items():
            self._describe(name, description)

    def _describe(self, name: str, description: Description) -> None:
        self.described[name], self.config["receivers"][name] = description, description.identity

    @classmethod
    def _parse(cls, text: str, path: object) -> "Results":
        lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
        header = _json(lines[0][1]) if lines else None
        if not isinstance(header, dict) or header.get("format") != FORMAT or "config" not in header:
            raise InputError(f"{path} is not a torchfasura result file: choose another file")
        if header.get("version") not in range(1, RESULTS_VERSION + 1):
            raise InputError(f"{path} has version {header.get('version')!r}: upgrade torchfasura")
        results, measured = cls(header["config"]), set[str]()
        first = run = dict(results.described)
        for number, line in lines[1:]:
            record = _json(line)
            try:
                if "run" in record and "confirms" not in record["run"]:
                    run = _described_by(record["run"], first)
                    continue
                name = record["run"]["confirms"] if "run" in record else results._take(record)
                now, before = run[name], results.described.get(name)
            except (ArithmeticError, AttributeError, KeyError, TypeError, ValueError):
                raise InputError(f"{path}, line {number}, is damaged: delete that line") from None
            if name in measured and "run" not in record and before and not _alike(before, now):
                raise InputError(
                    f"{path} mixes frames of {name!r} from different code or weights: delete the "
                    f"lines from {number} on"
                )
            measured.add(name)
            results._describe(name, now)
        return results

    def _take(self, record: dict[str, Any]) -> str:
        """Keep the frame on one line of a file, and give its receiver."""
        name, users, antennas, ebn0_db = (record[key] for key in Point._fields)
        counts = Counts(*(int(record[key]) for key in Counts._fields))
        if min(counts) < 0:
            raise ValueError
        point = Point(name, int(users), int(antennas), float(ebn0_db))
        self.add(point, int(record["frame"]), Outcome(counts, float(record["seconds"])))
        return str(name)


def _described_by(run: dict[str, Any], header: dict[str, Description]) -> dict[str, Description]:
    """The receivers of one run. In version 1, the header says all but what made them."""
    made_by = run.get("made_by") or {}
    if "receivers" not in run:
        return {name: each._replace(made_by=made_by.get(name)) for name, each in header.items()}
    return {
        name: Description(
            identity, made_by.get(name), Sender(**run["transmitters"][name]), run["source"]
        )
        for name, identity in run["receivers"].items()
    }


def _alike(first: Description, second: Description) -> bool:
    is_system = "system" in first.identity
    same_sender = first.sender.name == second.sender.name or is_system
    return same_sender and (first.made_by or {}) == (second.made_by or {})


def _worded(effect: Any) -> str:
    if not isinstance(effect, dict):
        return " ".join(str(effect).split())
    arguments = ", ".join(f"{k}={v}" for k, v in effect.get("init_args", {}).items())
    return f"{effect['class_path'].rpartition('.')[2]}({arguments})"


def _json(line: str) -> Any:
    try:
        return json.loads(line)
    except ValueError:
        return None


def _as_stored(values: Any) -> Any:
    return json.loads(json.dumps(to_plain(values)))


def _cut_to(path: Path, text: str) -> None:
    if path.read_bytes().startswith(text.encode()):
        os.truncate(path, len(text.encode()))
    else:  # an editor saved it in another encoding
        write_text(path, text, overwrite=True)


def _whole_lines(path: Path) -> str:
    text = decode_text(path.read_bytes(), path)
    whole, newline, last = text.rpartition("\n")
    return text + "\n" if isinstance(_json(last), dict) else whole + newline


def _provenance() -> dict[str, Any]:
    program = Path(sys.argv[0]).name.replace("__main__.py", "torchfasura")
    versions = {name: version(name) for name in ("torch", "numpy", "numba")}
    return {
        "command": shlex.join([program, *sys.argv[1:]]),
        "versions": {"torchfasura": __version__, "python": platform.python_version(), **versions},
        "threads": torch.get_num_threads(),
    }
