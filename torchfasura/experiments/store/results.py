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
from collections.abc import Iterable, Iterator, Mapping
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
    Recheck,
    TransmitterInfo,
    descriptions_in_run,
    differing_keys,
    have_same_origin,
    recheck_needed,
)
from torchfasura.experiments.store.json_lines import parse_line, read_whole_lines, truncate_to
from torchfasura.experiments.store.old_results import infer_transmitter
from torchfasura.experiments.store.revisions import SOURCE_DIGEST
from torchfasura.files.text import check_readable, lock_file, write_text
from torchfasura.metrics import Counts

FORMAT = "torchfasura-results"
RESULTS_VERSION = 2


class Point(NamedTuple):
    """One receiver at one operating point.

    Attributes:
        receiver: The receiver's name.
        users: Users in a frame (K).
        antennas: Receive antennas (M).
        ebn0_db: Eb/N0 in dB.
    """

    receiver: str
    users: int
    antennas: int
    ebn0_db: float


class Outcome(NamedTuple):
    """The result of decoding one frame.

    Attributes:
        counts: The messages sent, returned, missed and false.
        seconds: The receiver's time on the frame.
    """

    counts: Counts
    seconds: float


class Results:
    """The frames measured under one configuration, by point and frame number.

    Args:
        config: The experiment's grid, setup and receivers.
        described: Each receiver's description. By default it is inferred from `config`.

    Attributes:
        frames: The `Outcome` of each frame, by `Point` and by the frame's number.
        rechecks: For each receiver, which stored frames this run must decode again to reuse them.
    """

    def __init__(
        self, config: dict[str, Any], described: Mapping[str, Description] | None = None
    ) -> None:
        self.config = _json_round_trip(config)
        self.frames: dict[Point, dict[int, Outcome]] = defaultdict(dict)
        self.described: dict[str, Description] = {}
        for name, identity in self.config.get("receivers", {}).items():
            description = (described or {}).get(name)
            description = description or Description(
                identity, None, infer_transmitter(self.config, name), None
            )
            self.described[name] = description._replace(identity=identity)
        self.rechecks: dict[str, Recheck] = {}
        self._file: int | None = None
        self._pending_run_line = ""

    @property
    def makers(self) -> dict[str, dict[str, Any] | None]:
        """The code revisions and fingerprints behind each receiver's frames, or None if unknown."""
        return {point.receiver: self.described[point.receiver].made_by for point in self.frames}

    @property
    def transmitter(self) -> str:
        """The name of the receivers' transmitter, or those of all if they differ."""
        return "; ".join(dict.fromkeys(_transmitter_names(self.described.values())))

    def conditions_of(self, receiver: str) -> str:
        """List in words the channel's effects, and any Poisson load or blind operation."""
        blind = self.config.get("blind") or self.described[receiver].identity.get("blind")
        words = [_describe_effect(effect) for effect in self.config.get("channel") or []]
        if self.config.get("poisson"):
            words.append("Poisson")
        if blind:
            words.append("blind")
        return ", ".join(words)

    @classmethod
    def read(cls, path: str | Path) -> "Results":
        """Open a result file. A last line that a crash cut short is left out."""
        return cls._parse(read_whole_lines(check_readable(path, MAX_ARRAY_BYTES)), path)

    @classmethod
    @contextmanager
    def recording(
        cls,
        path: str | Path,
        config: dict[str, Any],
        makers: dict[str, Any] | None = None,
        device: str | None = None,
        senders: Mapping[str, TransmitterInfo] | None = None,
    ) -> Iterator["Results"]:
        """Lock a result file and append to it during the `with` block.

        An existing file must have the same configuration. Any other receivers in it stay.

        Args:
            path: The result file.
            config: The experiment's grid, setup and receivers.
            makers: Each receiver's code revisions and fingerprints. The file's must agree.
            device: The name of the device that decodes, for the record.
            senders: Each receiver's transmitter. By default it is inferred from `config`.
        """
        path = Path(path).expanduser()
        makers = makers or {}
        described = {
            name: Description(
                identity,
                makers.get(name),
                senders[name] if senders else infer_transmitter(config, name),
                SOURCE_DIGEST,
            )
            for name, identity in config.get("receivers", {}).items()
        }
        results = new_run = cls(config, described)
        path.parent.mkdir(parents=True, exist_ok=True)
        with lock_file(path):
            if not path.exists() or not check_readable(path, MAX_ARRAY_BYTES).stat().st_size:
                header = {"format": FORMAT, "version": RESULTS_VERSION, "config": results.config}
                write_text(path, json.dumps(header) + "\n", overwrite=True)
            else:
                text = read_whole_lines(path)
                results = cls._parse(text, path)
                results._admit_run(path, new_run)
                truncate_to(path, text)
            results._file = os.open(path, os.O_WRONLY | os.O_APPEND | getattr(os, "O_BINARY", 0))
            run = _command_and_versions() | {
                "device": device,
                "made_by": makers,
                "source": SOURCE_DIGEST,
            }
            run["receivers"] = new_run.config.get("receivers", {})
            run["transmitters"] = {
                name: description.transmitter._asdict() for name, description in described.items()
            }
            results._pending_run_line = json.dumps({"run": run}) + "\n"
            try:
                yield results
            finally:
                os.close(results._file)
                results._file = None

    def add(self, point: Point, frame: int, outcome: Outcome) -> None:
        """Store one frame's outcome. Inside `recording`, also append it to the file."""
        if self._file is not None:
            record = {**point._asdict(), "frame": frame, **outcome.counts._asdict()}
            self._append_line(record | {"seconds": round(outcome.seconds, 4)})
        self.frames[point][frame] = outcome

    def confirm(self, receiver: str) -> None:
        """Record that this run decoded a receiver's earlier frames again, to the same counts."""
        self._append_line({"run": {"confirms": receiver}})

    def outcomes(self, point: Point, most: int | None = None) -> list[Outcome]:
        """Return a point's outcomes in frame order, for all frames numbered below `most`."""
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
        """Return a point's error counts in frame order, for all frames numbered below `most`."""
        return [outcome.counts for outcome in self.outcomes(point, most)]

    def _append_line(self, record: dict[str, Any]) -> None:
        """Append a record to the open file. The run's own line goes before its first record."""
        assert self._file is not None
        line = json.dumps(record, separators=(",", ":"))
        data = f"{self._pending_run_line}{line}\n".encode()
        self._pending_run_line = ""
        while data:
            data = data[os.write(self._file, data) :]

    def _admit_run(self, path: Path, new_run: "Results") -> None:
        """Add a new run's receivers to these stored results, or raise if the run does not fit."""
        _check_same_configuration(path, self, new_run)
        effects = {}
        if new_run.described:
            effects = next(iter(new_run.described.values())).made_by_entries("channel effect")
        for name in dict.fromkeys(point.receiver for point in self.frames):
            stored = self.described[name]
            prefix = f"{path} holds frames of {name!r}"
            if name in new_run.described:
                self.rechecks[name] = recheck_needed(stored, new_run.described[name], prefix)
            elif stored.made_by_entries("channel effect") != effects:
                raise InputError(
                    f"{prefix} from other code or weights (it differs in the channel's effects): "
                    f"choose another file or, if they are the same, name {name!r} in this run too"
                )
        for name, description in new_run.described.items():
            self._set_description(name, description)

    def _set_description(self, name: str, description: Description) -> None:
        """Store a receiver's description, and put its settings in the configuration."""
        self.described[name] = description
        self.config["receivers"][name] = description.identity

    @classmethod
    def _parse(cls, text: str, path: object) -> "Results":
        """Read the results from a result file's text. `path` serves only for error messages."""
        lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
        header = parse_line(lines[0][1]) if lines else None
        if not isinstance(header, dict) or header.get("format") != FORMAT or "config" not in header:
            raise InputError(f"{path} is not a torchfasura result file: choose another file")
        if header.get("version") not in range(1, RESULTS_VERSION + 1):
            raise InputError(f"{path} has version {header.get('version')!r}: upgrade torchfasura")
        results = cls(header["config"])
        measured = set[str]()
        from_header = run_descriptions = dict(results.described)
        for number, line in lines[1:]:
            record = parse_line(line)
            try:
                if "run" in record and "confirms" not in record["run"]:
                    run_descriptions = descriptions_in_run(record["run"], from_header)
                    continue
                is_frame = "run" not in record
                name = results._add_record(record) if is_frame else record["run"]["confirms"]
                current = run_descriptions[name]
                previous = results.described.get(name)
            except (ArithmeticError, AttributeError, KeyError, TypeError, ValueError):
                raise InputError(f"{path}, line {number}, is damaged: delete that line") from None
            is_later_frame = is_frame and name in measured
            if is_later_frame and previous and not have_same_origin(previous, current):
                raise InputError(
                    f"{path} mixes frames of {name!r} from different code or weights: delete the "
                    f"lines from {number} on"
                )
            measured.add(name)
            results._set_description(name, current)
        return results

    def _add_record(self, record: dict[str, Any]) -> str:
        """Store the frame that one line of a file records, and return its receiver's name."""
        name, users, antennas, ebn0_db = (record[key] for key in Point._fields)
        counts = Counts(*(int(record[key]) for key in Counts._fields))
        if min(counts) < 0:
            raise ValueError
        point = Point(name, int(users), int(antennas), float(ebn0_db))
        self.add(point, int(record["frame"]), Outcome(counts, float(record["seconds"])))
        return str(name)


def _check_same_configuration(path: Path, stored: Results, new_run: Results) -> None:
    """Raise `InputError` unless a new run has the file's configuration and transmitter."""
    both = stored, new_run
    stored_names, new_names = ({*_transmitter_names(run.described.values())} for run in both)
    ignored = dict.fromkeys(["receivers"])
    if stored_names & new_names:
        # One transmitter can be named in several ways, and each receiver's is checked later.
        ignored |= dict.fromkeys(["scheme", "codebook"])
    old, new = ({"paired": False} | run.config | ignored for run in both)
    if keys := list(differing_keys(old, new)):
        raise InputError(
            f"{path} holds another configuration (it differs in {', '.join(keys)}): "
            "choose another file"
        )
    stored_names, new_names = (
        {entry.transmitter.name for entry in run.described.values() if entry.takes_any_codebook}
        for run in both
    )
    if stored.frames and stored_names and new_names and not stored_names & new_names:
        raise InputError(
            f"{path} holds frames on another transmitter ({min(stored_names)}, and not "
            f"{min(new_names)}): choose another file, or name that one with --scheme and "
            "--codebook-seed"
        )


def _transmitter_names(descriptions: Iterable[Description]) -> list[str]:
    """Return the name of each described receiver's transmitter."""
    return [description.transmitter.name for description in descriptions]


def _describe_effect(effect: Any) -> str:
    """Describe a stored channel effect on one line, such as `Adc(bits=1)`."""
    if not isinstance(effect, dict):
        return " ".join(str(effect).split())
    arguments = ", ".join(f"{k}={v}" for k, v in effect.get("init_args", {}).items())
    return f"{effect['class_path'].rpartition('.')[2]}({arguments})"


def _json_round_trip(values: Any) -> Any:
    """Return `values` as they would be read back from a file, so that the two compare equal."""
    return json.loads(json.dumps(to_plain(values)))


def _command_and_versions() -> dict[str, Any]:
    """Return this run's command line, package versions and thread count, for its `run` line."""
    program = Path(sys.argv[0]).name.replace("__main__.py", "torchfasura")
    versions = {name: version(name) for name in ("torch", "numpy", "numba")}
    return {
        "command": shlex.join([program, *sys.argv[1:]]),
        "versions": {"torchfasura": __version__, "python": platform.python_version(), **versions},
        "threads": torch.get_num_threads(),
    }
