"""Paired comparisons: receivers on the same frames, each against the first."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from torchfasura.core.errors import InputError
from torchfasura.core.plain import as_list, to_plain
from torchfasura.experiments.distances import Sizes, distance_db, sizes_in, worded
from torchfasura.experiments.formatting import Table, flat, transmitter_column, with_interval
from torchfasura.experiments.running.costs import HEADER, Cost
from torchfasura.experiments.running.runner import Runner, check_grid
from torchfasura.experiments.setup import Setup
from torchfasura.experiments.simulation import Simulation
from torchfasura.experiments.store.results import Point
from torchfasura.experiments.sweeps import search_lines
from torchfasura.experiments.thresholds import (
    CountsByLevel,
    Search,
    Threshold,
    estimate_threshold,
    threshold_difference,
)
from torchfasura.metrics import Counts, difference_interval
from torchfasura.metrics.counts import frame_rates
from torchfasura.receiver.memory import MAX_GPU_BATCH
from torchfasura.serialization.recipes import Source


class Difference(NamedTuple):
    """A receiver's figure minus the first receiver's, with a 95% interval. Below zero is better."""

    value: float
    interval: tuple[float, float]

    @classmethod
    def in_error_rate(cls, first: Sequence[Counts], second: Sequence[Counts]) -> "Difference":
        """The paired difference in P_e on the same frames."""
        differences = np.add(*frame_rates(second)) - np.add(*frame_rates(first))
        frames = max(len(first), 1)
        interval = difference_interval(differences, sum(count.sent for count in first) / frames)
        return cls(float(differences.sum() / frames), interval)

    @property
    def verdict(self) -> str:
        """`better`, `worse`, or `no difference shown` where the interval spans zero."""
        low, high = self.interval
        return "better" if high < 0 else "worse" if low > 0 else "no difference shown"


@dataclass(frozen=True)
class Entry:
    """One receiver's part of a comparison. The first has no differences."""

    simulation: Simulation
    p_e_difference: Difference | None
    threshold: Threshold | None
    db_difference: Difference | None
    above_bound_db: float | None = None
    """The threshold's distance from the bound for any code, where that holds."""
    cost: Cost | None = None

    def as_dict(self) -> dict[str, Any]:
        """Plain values, for JSON."""
        values = self.simulation.as_dict()
        values["threshold"] = self.threshold and asdict(self.threshold)
        values["above_bound_db"] = self.above_bound_db
        values["cost"] = self.cost and self.cost.as_dict()
        for name in ("p_e_difference", "db_difference"):
            difference = getattr(self, name)
            values[name] = difference and difference._asdict() | {"verdict": difference.verdict}
        return values


@dataclass(frozen=True)
class Comparison:
    """The receivers in the order given."""

    entries: list[Entry]
    target: float
    """The P_e that the thresholds meet."""
    interrupted: bool = False
    sizes: dict[str, Sizes] = field(default_factory=dict)
    """Of each receiver's scheme, if the bounds hold on this channel."""

    def as_dict(self) -> dict[str, Any]:
        """Plain values, for JSON."""
        receivers = [entry.as_dict() for entry in self.entries]
        return {
            "receivers": receivers,
            "transmitters_differ": len({each["transmitter"] for each in receivers}) > 1,
            "target": self.target,
            "interrupted": self.interrupted,
        }

    def rows(self) -> list[dict[str, Any]]:
        """For `pandas.DataFrame`: a row for each receiver."""
        return [flat({k: v for k, v in e.as_dict().items() if v is not None}) for e in self.entries]

    def tables(self) -> list[Table]:
        """The error rates, and the thresholds and the costs if they were asked for."""
        first = self.entries[0].simulation
        name, users, antennas, ebn0_db = first.point
        column, remark = transmitter_column(e.simulation.transmitter for e in self.entries)
        rates, levels, costs = [], [], []
        for entry in self.entries:
            run, threshold = entry.simulation, entry.threshold
            who = run.point.receiver, run.transmitter
            p_e = with_interval(run.rates.p_e, run.rates.p_e_interval)
            change = _worded(entry.p_e_difference, "+.4f")
            rates.append((*who, p_e, change, run.rates.failures, f"{run.seconds_per_frame:.3f}"))
            if threshold is not None:
                gain, gap = _worded(entry.db_difference, "+.2f"), worded(entry.above_bound_db)
                levels.append((*who, threshold, gain, threshold.frames, gap))
            if entry.cost is not None:
                costs.append((who[0], *entry.cost.cells(run.seconds_per_frame)))
        against = f"difference from {name}"
        caption = (
            f"K={users}, M={antennas}, Eb/N0={ebn0_db:g} dB, {first.rates.frames} frames, "
            f"95% intervals; {remark}"
        )
        header = "receiver", column, "P_e", against, "failed frames", "s/frame"
        above = "above the bound" if self.sizes else None
        tables = [
            Table(header, rates, caption),
            Table(
                ("receiver", column, "required Eb/N0", f"{against}, dB", "frames", above),
                levels,
                f"Thresholds for P_e = {self.target:g}",
            ),
            Table(("receiver", *HEADER), costs, "Cost"),
        ]
        return [each for each in tables if each.rows]

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.tables()))


def _worded(difference: Difference | None, form: str) -> str:
    return "" if difference is None else f"{with_interval(*difference, form)}: {difference.verdict}"


def compare(
    receivers: Sequence[Source],
    users: int = 100,
    ebn0_db: float | None = None,
    frames: int = 50,
    antennas: int | None = None,
    thresholds: bool = True,
    search: Search | None = None,
    setup: Setup | None = None,
    cost: bool = False,
) -> Comparison:
    """Compare receivers with the first one, in P_e and in required Eb/N0, on the same frames.

    Args:
        receivers: Two or more presets' names, YAML files, checkpoints or, in Python, objects.
        users: K, the users in each frame.
        ebn0_db: Where to compare P_e. By default near the first receiver's threshold.
        frames: Frames on which to compare P_e.
        antennas: M, the receive antennas. By default 50, or those of a cell-free array.
        thresholds: Also search for each receiver's threshold, for the difference in dB.
        search: The target and the limits of those searches.
        setup: Transmitter, channel, seeds and device.
        cost: Also count each receiver's parameters, FLOPs and peak memory.

    Returns:
        Each receiver's P_e and threshold in dB, and their paired differences from the first one's.

    Example:
        >>> from torchfasura.experiments import Setup, compare
        >>> setup = Setup("small", progress=False)
        >>> result = compare(["paper", "paper"], 2, 10.0, 3, 16, thresholds=False, setup=setup)
        >>> result.entries[1].p_e_difference.verdict
        'no difference shown'
    """
    receivers = as_list(receivers)
    users, ebn0_db, frames, antennas = to_plain((users, ebn0_db, frames, antennas))
    check_grid([users], [antennas], [] if ebn0_db is None else [ebn0_db], frames)
    if len(receivers) < 2 or (ebn0_db is None and not thresholds):
        raise InputError("a comparison needs two receivers or more, and ebn0_db or thresholds")
    runner, search = Runner(receivers, setup or Setup()), search or Search()
    antennas = runner.antennas(antennas)
    lines = [(name, users, antennas) for name in runner.recipes]
    task = {"users": [users], "antennas": [antennas], "ebn0_db": [ebn0_db]}
    level, curves = search.start_db if ebn0_db is None else float(ebn0_db), list[CountsByLevel]()
    costs: dict[str, Cost] = {}
    with runner.running(
        task | {"search": search.identity() if thresholds else None}, frames * len(lines)
    ):
        if ebn0_db is None:
            first = search_lines(runner, lines[:1], search)[lines[0]]
            level = max(first, key=lambda level: len(first[level]))
        turn = 8 if runner.workers.device.type == "cpu" else MAX_GPU_BATCH
        for done in range(0, frames, turn):  # in turns, so that an interrupted run is still paired
            for line in lines:
                runner.measure(Point(*line, level), min(done + turn, frames), done)
        if cost:
            costs = {line[0]: Cost.of(runner, Point(*line, level)) for line in lines}
        if thresholds:
            curves = list(search_lines(runner, lines, search).values())

    points, results = [Point(*line, level) for line in lines], runner.results
    frames = min(len(results.counts(point, frames)) for point in points)
    entries, rule = [], (search.target, search.least_frames)
    sizes = sizes_in(results)
    for position, point in enumerate(points):
        rates = Difference.in_error_rate(
            results.counts(points[0], frames), results.counts(point, frames)
        )
        threshold = gain = None
        if curves:
            threshold = estimate_threshold(curves[position], *rule)
            gain = threshold_difference(curves[0], curves[position], *rule) if position else None
        simulation = Simulation.of(results, point, frames)
        above = distance_db(threshold, sizes.get(point.receiver), users, antennas, search.target)
        entries.append(
            Entry(
                simulation,
                rates if position else None,
                threshold,
                gain and Difference(*gain),
                above,
                costs.get(point.receiver),
            )
        )
    return Comparison(entries, search.target, runner.interrupted, sizes)
