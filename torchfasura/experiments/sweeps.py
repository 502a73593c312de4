"""P_e over a grid, and thresholds against the number of users."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.limits import MAX_FRAMES
from torchfasura.core.plain import Integers, Numbers, as_list, to_plain
from torchfasura.experiments.distances import Sizes, distance_db, sizes_in, worded
from torchfasura.experiments.formatting import Table, flat, transmitter_column, with_interval
from torchfasura.experiments.running.runner import Runner, check_grid
from torchfasura.experiments.setup import Setup
from torchfasura.experiments.simulation import Simulation
from torchfasura.experiments.store.results import Point, Results
from torchfasura.experiments.thresholds import (
    CountsByLevel,
    Search,
    Threshold,
    estimate_threshold,
    find_threshold,
)
from torchfasura.metrics import Counts
from torchfasura.serialization.config import match_keys
from torchfasura.serialization.recipes import Sources

Line = tuple[str, int, int]
"""A receiver, its users and its antennas."""

FRAMES_IN_A_SEARCH = 100  # a first guess, for the time left


@dataclass(frozen=True)
class Sweep:
    """Every point measured and, if it was a search, every threshold."""

    points: list[Simulation]
    thresholds: dict[Line, Threshold]
    target: float | None = None
    interrupted: bool = False
    sizes: dict[str, Sizes] = field(default_factory=dict)
    """Of each receiver's scheme, if the bounds hold on this channel."""
    transmitters: dict[str, str] = field(default_factory=dict)
    """The name of each receiver's transmitter."""

    def __post_init__(self) -> None:
        of_points = {run.point.receiver: run.transmitter for run in self.points}
        unknown = {name: "paper" for name, *_ in self.thresholds}
        vars(self)["transmitters"] = unknown | self.transmitters | of_points

    @classmethod
    def of(
        cls,
        results: Results,
        frames: Mapping[Point, int] | None = None,
        interrupted: bool = False,
        setup: Setup | None = None,
        receivers: Iterable[str] | None = None,
    ) -> "Sweep":
        """Summarise results.

        Args:
            results: The frames.
            frames: The most to take of each point.
            interrupted: Whether the run was cut short.
            setup: Not needed, since the results describe their transmitters.
            receivers: Those to show, in order. By default all.
        """
        names, frames = list(receivers or results.config["receivers"]), frames or {}
        points = [point for point in results.frames if point.receiver in names]
        points.sort(key=lambda point: (names.index(point.receiver), point))
        curves: dict[Line, dict[float, list[Counts]]] = defaultdict(dict)
        for point in points:
            curves[point[:3]][point.ebn0_db] = results.counts(point, frames.get(point))
        simulations = [Simulation.of(results, point, frames.get(point)) for point in points]
        if (search := results.config.get("search")) is None:
            return cls(simulations, {}, None, interrupted)
        target, least = search["target"], search["least_frames"]
        thresholds = {
            line: estimate_threshold(curve, target, least) for line, curve in curves.items()
        }
        counted = [s for s in simulations if s.rates.frames >= least]
        sizes = sizes_in(results)
        senders = {run.point.receiver: run.transmitter for run in simulations}
        return cls(counted, thresholds, target, interrupted, sizes, senders)

    @classmethod
    def read(cls, path: str | Path) -> "Sweep":
        """Summarise any result file."""
        return cls.of(Results.read(path))

    @property
    def transmitter(self) -> str | None:
        """The name of the receivers' transmitter, or those of all. None if it has no points."""
        return "; ".join(dict.fromkeys(self.transmitters.values())) or None

    def above_bound_db(self, line: Line) -> float | None:
        """How far a threshold is above the bound for any code. None where that does not hold."""
        sizes = self.sizes.get(line[0])
        return distance_db(self.thresholds[line], sizes, *line[1:], self.target or 0)

    def as_dict(self) -> dict[str, Any]:
        """Plain values, for JSON."""
        thresholds = [
            dict(zip(Point._fields, line, strict=False))
            | {"transmitter": self.transmitters[line[0]]}
            | asdict(threshold)
            | {"above_bound_db": self.above_bound_db(line)}
            for line, threshold in self.thresholds.items()
        ]
        points = [point.as_dict() for point in self.points]
        return {
            "target": self.target,
            "transmitters_differ": len({*self.transmitters.values()}) > 1,
            "thresholds": thresholds,
            "points": points,
            "interrupted": self.interrupted,
        }

    def rows(self) -> list[dict[str, Any]]:
        """For `pandas.DataFrame`: a row for each threshold of a search, or each point of a grid."""
        return [flat(row) for row in self.as_dict()["thresholds" if self.thresholds else "points"]]

    def tables(self) -> list[Table]:
        """The thresholds of a search, or the points of a grid."""
        column, remark = transmitter_column(self.transmitters.values())
        who = {name: (name, transmitter) for name, transmitter in self.transmitters.items()}
        rows: list[tuple[Any, ...]] = []
        if self.target is not None:
            title = f"Eb/N0 for P_e = {self.target:g} (95% interval)"
            header: list[str | None] = [title, "frames", "above the bound" if self.sizes else None]
            for line, found in self.thresholds.items():
                above = worded(self.above_bound_db(line))
                rows.append((*who[line[0]], *line[1:], found, found.frames, above))
        else:
            header = ["Eb/N0", "P_e (95% interval)", "frames", "failed frames", "s/frame"]
            for run in self.points:
                rates, seconds = run.rates, f"{run.seconds_per_frame:.3f}"
                p_e, line = with_interval(rates.p_e, rates.p_e_interval), run.point[:3]
                rows.append(
                    (*who[line[0]], *run.point[1:], p_e, rates.frames, rates.failures, seconds)
                )
        caption = f"{'Error rates' if self.target is None else 'Thresholds'}; {remark}"
        return [Table(["receiver", column, "K", "M", *header], rows, caption)]

    def __str__(self) -> str:
        ((header, rows, _),) = self.tables()
        return f"{Table(header, rows)}\n{transmitter_column(self.transmitters.values())[1]}"


def sweep(
    receivers: Sources = ("paper",),
    users: Integers = (100,),
    antennas: Integers | None = None,
    ebn0_db: Numbers = (),
    frames: int = 50,
    least_users: int = 0,
    paired: bool = False,
    search: Search | None = None,
    precision_for: dict[str, float] | None = None,
    setup: Setup | None = None,
    pointwise: bool = False,
) -> Sweep:
    """Measure P_e on a grid or, with no Eb/N0 given, search for the Eb/N0 that meets a target.

    Args:
        receivers: Presets' names, YAML files, checkpoints or, in Python, objects.
        users: The values of K.
        antennas: The values of M. By default 50, or those of a cell-free array.
        ebn0_db: The grid's values of Eb/N0, in dB.
        frames: Frames at each point of the grid.
        least_users: Users to send at each point of the grid, however many frames that takes. In a
            search, a point may have this many even past `most_frames`.
        paired: The old name of pointwise. Receivers always meet the same frames.
        search: The target and the limits of a search.
        precision_for: Another precision in dB for some receivers, by name.
        setup: Transmitter, channel, seeds and device.
        pointwise: Take the i-th Eb/N0 with the i-th K alone, not with every K.

    Returns:
        The error rates at every point and, from a search, each threshold in dB with its interval.
    """
    receivers, users, antennas, ebn0_db = map(as_list, (receivers, users, antennas, ebn0_db))
    frames, least_users, pointwise = to_plain((frames, least_users, pointwise or paired))
    check_grid(users, antennas, ebn0_db, frames)
    check_integer("least_users", least_users, 0, MAX_FRAMES)
    if not (len(users) and len(antennas)) or (pointwise and len(users) != len(ebn0_db)):
        raise InputError("give at least one K and one M and, if pointwise, as many Eb/N0 as K")
    runner, search = Runner(receivers, setup or Setup()), search or Search()
    antennas = [runner.antennas(each) for each in antennas]
    precisions = match_keys(precision_for or {}, runner.recipes, "receiver in precision_for")
    task = {"users": list(users), "antennas": list(antennas), "ebn0_db": list(ebn0_db)}
    if not len(ebn0_db):
        with runner.running(task | {"search": search.identity()}):
            lines = list(product(runner.recipes, users, antennas))
            search_lines(runner, lines, search, precisions, least_users)
        return Sweep.of(runner.results, None, runner.interrupted, receivers=runner.recipes)
    pairs = zip(users, ebn0_db, strict=True) if pointwise else product(users, ebn0_db)
    wanted = {
        Point(name, k, m, float(level)): _enough(frames, k, least_users)
        for (k, level), m, name in product(pairs, antennas, runner.recipes)
    }
    with runner.running(task | {"paired": pointwise}, sum(wanted.values())):
        for point, count in wanted.items():
            runner.measure(point, count)
    return Sweep.of(runner.results, wanted, runner.interrupted, receivers=runner.recipes)


def search_lines(
    runner: Runner,
    lines: Sequence[Line],
    search: Search,
    precisions: dict[str, float] | None = None,
    least_users: int = 0,
) -> dict[Line, CountsByLevel]:
    """Search each line in turn. A receiver's search begins where its last one ended."""
    curves, starts, before = {}, dict[str, float](), runner.bar.n
    for done, line in enumerate(lines):
        each = (runner.bar.n - before) // done if done else FRAMES_IN_A_SEARCH
        runner.bar.total = runner.bar.n + each * (len(lines) - done)

        def measure(level: float, frames: int, had: int, line: Line = line) -> list[Counts]:
            return runner.measure(Point(*line, level), frames, had)

        start = replace(
            search,
            start_db=starts.get(line[0], search.start_db),
            precision_db=(precisions or {}).get(line[0], search.precision_db),
            most_frames=_enough(search.most_frames, line[1], least_users),
        )
        curves[line] = find_threshold(measure, line[1], start)
        found = estimate_threshold(curves[line], search.target, search.least_frames).ebn0_db
        starts[line[0]] = start.start_db if found is None else found
    return curves


def _enough(frames: int, users: int, least_users: int) -> int:
    return max(frames, math.ceil(least_users / users) if users else 0)
