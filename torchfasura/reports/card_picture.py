"""A whole scorecard in one picture."""

from collections.abc import Callable
from itertools import cycle
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from torchfasura.core.errors import InputError
from torchfasura.experiments.formatting import PICTURES
from torchfasura.experiments.scorecards.cards import Score, Scorecard
from torchfasura.files.text import atomically, check_writable
from torchfasura.reports.plots import COLOURS, STYLE

Dot = tuple[float, float, float] | None
"""A value, and the ends of its interval."""


def plot_scorecard(card: Scorecard, path: str | Path, overwrite: bool = False) -> Figure:
    """Draw each scenario's P_e, any gain in dB, and the arithmetic, side by side.

    Args:
        card: From `scorecard`.
        path: A .png, .pdf or .svg file.
        overwrite: Replace a file that exists.
    """
    figure = draw_card(card)
    with (
        atomically(check_picture(path, overwrite), overwrite) as file,
        matplotlib.rc_context(STYLE),
    ):
        figure.savefig(file, dpi=200)
    return figure


def check_picture(path: str | Path, overwrite: bool) -> Path:
    """Refuse a file that `plot_scorecard` would, before the long work."""
    if Path(path).suffix.lower() not in PICTURES:
        raise InputError(f"{path} must end in one of {', '.join(PICTURES)}")
    return check_writable(path, overwrite)


@matplotlib.rc_context(STYLE | {"text.parse_math": False})
def draw_card(card: Scorecard) -> Figure:
    """A row for each scenario, and a marker for each receiver."""
    panels: dict[str, Callable[[Score], Dot]] = {"error rate, with 95% interval": _error_rate}
    if any(score.threshold for score in card.scores):
        panels["threshold, in dB from paper's"] = _gain
    panels["GFLOP a frame"] = _arithmetic
    places = list(dict.fromkeys(score.scenario.name for score in card.scores))
    labels = list(dict.fromkeys(map(_label, card.scores)))
    styles = dict(zip(labels, zip(cycle("osD^v*<>PX"), cycle(COLOURS)), strict=False))
    height = 1.3 + len(places) * max(0.09 * len(labels), 0.3)
    figure = Figure((7.2, height), layout="constrained")
    grid = figure.subplots(1, len(panels), sharey=True)
    for axes, (title, dot_of) in zip(grid, panels.items(), strict=True):
        for score in card.scores:
            shift = 0.7 * (labels.index(_label(score)) + 0.5) / len(labels) - 0.35
            row = places.index(score.scenario.name) + shift
            _mark(axes, row, dot_of(score), _gap(score, dot_of), *styles[_label(score)])
        for row in range(0, len(places), 2):
            axes.axhspan(row - 0.5, row + 0.5, color="0.95", lw=0, zorder=0)
        axes.set(xlabel=title, ylim=(max(len(places), 1) - 0.5, -0.5))
        if dot_of is _gain:
            axes.axvline(0, color=COLOURS[0], lw=0.8)
        elif any((dot := dot_of(score)) and dot[0] > 0 for score in card.scores):
            axes.set_xscale("log")
            low, high = axes.get_xlim()
            ticks = LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5))
            axes.xaxis.set(major_locator=ticks, major_formatter="{x:g}", minor_formatter="")
        axes.grid(axis="x", which="both", lw=0.3)
    grid[0].set_yticks(range(len(places)), places)
    handles = [Line2D([], [], marker=m, color=c, mfc="white", ls="") for m, c in styles.values()]
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle(f"{card.title}. Further left is better.", size=9)
    return figure


def _label(score: Score) -> str:
    is_best = score.receiver == score.scenario.best != "paper"
    return "the scenario's best preset" if is_best else score.label


def _error_rate(score: Score) -> Dot:
    rates = score.simulation and score.simulation.rates
    return (rates.p_e, *rates.p_e_interval) if rates else None


def _gain(score: Score) -> Dot:
    gain = score.db_differences.get("paper")
    return (gain.value, *gain.interval) if gain else None


def _arithmetic(score: Score) -> Dot:
    return (gflop := score.cost.flops / 1e9, gflop, gflop) if score.cost else None


def _gap(score: Score, dot_of: Callable[[Score], Dot]) -> str:
    """What stands in place of a marker that cannot be drawn."""
    if (dot := dot_of(score)) is not None:
        if dot_of is _arithmetic and score.cost and score.cost.uncounted:
            return f"over {dot[0]:.3g}: not all is counted"
        return f"no errors: under {dot[2]:.2g}" if dot_of is _error_rate and not dot[0] else ""
    if score.reason is not None:
        return "cannot run"
    found = score.threshold
    return (
        ""
        if found is None or (score.receiver == "paper" and found.ebn0_db is not None)
        else str(found)
    )


def _mark(axes: Axes, row: float, dot: Dot, words: str, marker: str, colour: str) -> None:
    if words:
        edge = axes.get_yaxis_transform()
        axes.text(0.02, row, words, color=colour, size=6, va="center", transform=edge)
    elif dot is not None:
        style: dict[str, Any] = {"color": colour, "ms": 3.5, "mfc": "white", "mew": 0.8, "lw": 0.9}
        bars = np.maximum([[dot[0] - dot[1]], [dot[2] - dot[0]]], 0)
        axes.errorbar(dot[0], row, xerr=bars, marker=marker, **style)
