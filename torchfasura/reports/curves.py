"""Results as curves with error bars."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from torchfasura.core.errors import InputError, unknown_name_error
from torchfasura.experiments.comparison import Comparison
from torchfasura.experiments.simulation import Simulation
from torchfasura.experiments.store.results import Results
from torchfasura.experiments.sweeps import Sweep
from torchfasura.metrics import any_code_bound, gaussian_codebook_bound
from torchfasura.reports.published import ANTENNAS, PUBLISHED

Result = Simulation | Sweep | Comparison | Results | str | Path
COLUMNS = {"thresholds": ("users", "ebn0_db"), "errors": ("ebn0_db", "p_e")}
"""The kinds of figure, and what is on their axes."""


class Dot(NamedTuple):
    """A point with its 95% interval. An end beyond the range measured is NaN."""

    x: float
    y: float
    low: float
    high: float
    frames: int


class Curve(NamedTuple):
    """A line of a figure."""

    label: str
    dots: list[Dot]
    quoted: bool = False
    bound: bool = False

    @property
    def source(self) -> str:
        """`measured`, `quoted` or `bound`."""
        return "bound" if self.bound else "quoted" if self.quoted else "measured"


def as_sweep(result: Result) -> Sweep:
    """Any result, or its file, as points and thresholds."""
    if isinstance(result, Comparison):
        entries = result.entries
        found = {e.simulation.point[:3]: e.threshold for e in entries if e.threshold is not None}
        return Sweep(
            [entry.simulation for entry in entries], found, result.target, sizes=result.sizes
        )
    if isinstance(result, Simulation):
        return Sweep([result], {})
    if isinstance(result, Results):
        return Sweep.of(result)
    if not isinstance(result, Sweep | str | Path):
        raise InputError(
            f"cannot plot a {type(result).__name__}: give a result of simulate, sweep or compare"
        )
    return result if isinstance(result, Sweep) else Sweep.read(result)


def curves_of(sweeps: Sequence[Sweep], kind: str, published: bool = True) -> list[Curve]:
    """Required Eb/N0 against K (`thresholds`), or P_e against Eb/N0 (`errors`)."""
    if kind not in COLUMNS:
        raise unknown_name_error("kind of figure", kind, COLUMNS)
    curves = _threshold_curves(sweeps, published) if kind == "thresholds" else _error_curves(sweeps)
    if all(curve.quoted for curve in curves):
        raise InputError(f"these results hold no {kind}: plot the other kind, or run a sweep")
    return curves


def _threshold_curves(sweeps: Sequence[Sweep], published: bool) -> list[Curve]:
    lines: dict[tuple[str, int, float | None], dict[float, Dot]] = defaultdict(dict)
    published &= any(s.target == 0.05 and m == ANTENNAS for s in sweeps for *_, m in s.thresholds)
    for sweep, names in zip(sweeps, _names_in(sweeps, published), strict=True):
        for (receiver, users, antennas), found in sweep.thresholds.items():
            name = names[receiver]
            if found.ebn0_db is not None:
                low, high = (float("nan") if end is None else end for end in found.interval)
                dot = Dot(users, found.ebn0_db, low, high, found.frames)
                _keep(lines[name, antennas, sweep.target], dot, name)
    conditions = {(antennas, target) for _, antennas, target in lines}
    curves = [
        Curve(name + f", M={m}, P_e={target:g}" * (len(conditions) > 1), sorted(dots.values()))
        for (name, m, target), dots in lines.items()
    ]
    for name, credit, target, levels in PUBLISHED if published else ():
        if (ANTENNAS, 0.05) in conditions:
            label = f"{name}, {credit}" + f", P_e={target:g}" * (target != 0.05)
            curves.append(Curve(label, [Dot(k, y, y, y, 0) for k, y in levels.items()], True))
    return curves


def bound_curves(sweeps: Sequence[Sweep]) -> list[Curve]:
    """Both bounds, for each scheme, M and target among the thresholds where they hold."""
    loads: dict[tuple[int, int, int, float], set[int]] = defaultdict(set)
    for sweep in sweeps:
        for name, users, antennas in sweep.thresholds:
            if name in sweep.sizes and sweep.target and users:
                loads[*sweep.sizes[name], antennas, sweep.target].add(users)
    if not loads:
        raise InputError("the bounds need thresholds on the plain Rayleigh channel, with K fixed")
    curves = []
    for (bits, length, antennas, target), counts in loads.items():
        bounds = {
            "any code": partial(any_code_bound, bits, antennas),
            "Gaussian codebooks": partial(gaussian_codebook_bound, bits, length, antennas),
        }
        condition = f", B={bits}, M={antennas}, P_e={target:g}" * (len(loads) > 1)
        for name, bound in bounds.items():
            levels = {users: bound(users, target) for users in sorted(counts)}
            dots = [Dot(k, y, y, y, 0) for k, y in levels.items() if math.isfinite(y)]
            curves += [Curve(name + condition, dots, bound=True)] if dots else []
    return curves


def _error_curves(sweeps: Sequence[Sweep]) -> list[Curve]:
    lines: dict[str, dict[float, Dot]] = defaultdict(dict)
    for sweep, names in zip(sweeps, _names_in(sweeps), strict=True):
        for run in sweep.points:
            receiver, users, antennas, ebn0_db = run.point
            name = names[receiver]
            dot = Dot(ebn0_db, run.rates.p_e, *run.rates.p_e_interval, run.rates.frames)
            _keep(lines[f"{name}, K={users}, M={antennas}"], dot, name)
    return [Curve(label, sorted(dots.values())) for label, dots in lines.items()]


def _names_in(sweeps: Sequence[Sweep], beside_published: bool = False) -> list[dict[str, str]]:
    """Each sweep's label for its receivers. Only what was measured alike shares a label."""
    transmitters = {name for sweep in sweeps for name in sweep.transmitters.values()}
    conditions = {run.conditions for sweep in sweeps for run in sweep.points}
    if beside_published:
        transmitters, conditions = transmitters | {"paper"}, conditions | {""}
    makers: dict[str, dict[str, int]] = defaultdict(dict)

    def label(sweep: Sweep, name: str) -> str:
        run = next((run for run in sweep.points if run.point.receiver == name), None)
        if len(transmitters) > 1 and (transmitter := sweep.transmitters[name]) != "paper":
            name += f", {transmitter} transmitter"
        if run is None:
            return name
        name += f", {run.conditions}" * bool(len(conditions) > 1 and run.conditions)
        number = makers[name].setdefault(run.made_by, len(makers[name]) + 1)
        return name + f" ({number})" * (number > 1)

    return [{name: label(sweep, name) for name in sweep.transmitters} for sweep in sweeps]


def _keep(dots: dict[float, Dot], dot: Dot, name: str) -> None:
    if dots.setdefault(dot.x, dot)[:2] != dot[:2]:
        raise InputError(
            f"two files give different results for {name!r} at {dot.x:g}: plot them apart, or give "
            "each receiver its own `name`"
        )
