"""Draws the two figures of the manual from the result files: python scripts/figures.py"""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchfasura.experiments import Results
from torchfasura.experiments.published import PUBLISHED
from torchfasura.experiments.thresholds import estimate_threshold
from torchfasura.metrics import any_code_bound

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "0.4"
QUOTED = {curve.name: curve.ebn0_db for curve in PUBLISHED}
X_LABEL, Y_LABEL = "active users, $K$", "required $E_b/N_0$ (dB)"


def measured(axes: Axes, name: str, receiver: str, colour: str, marker: str) -> tuple[float, float]:
    """Draw a receiver's thresholds with their intervals, and give the last point."""
    results = Results.read(f"results/{name}.jsonl")
    search = results.config.get("search") or {"target": 0.05, "least_frames": 3}
    points, rows = [point for point in results.frames if point.receiver == receiver], []
    for users in sorted({point.users for point in points}):
        curve = {point.ebn0_db: results.counts(point) for point in points if point.users == users}
        found = estimate_threshold(curve, search["target"], search["least_frames"])
        rows.append((users, found.ebn0_db, *found.interval))
    x, y, low, high = np.array(rows, float).T
    style: dict[str, Any] = {"color": colour, "marker": marker, "ms": 4, "mfc": "white", "lw": 1.4}
    axes.errorbar(x, y, [y - low, high - y], elinewidth=0.8, label=f"our {receiver}", **style)
    return x[-1], y[-1]


def quoted(axes: Axes, name: str) -> tuple[float, float]:
    """Draw a published curve, and give its last point."""
    axes.plot(*zip(*QUOTED[name].items(), strict=True), "--", color=GREY, label="as published")
    return max(QUOTED[name].items())


def story() -> Figure:
    """The README's: the paper, our two receivers, and the bound."""
    figure = Figure((6.4, 3.7), layout="constrained")
    axes, users = figure.subplots(), range(100, 801, 50)
    bound = [any_code_bound(100, 50, count) for count in users]
    axes.fill_between(users, -16, bound, color="0.9", lw=0)
    axes.plot(users, bound, "k", lw=1.2)
    ends = {
        ("FASURA, as published", GREY): quoted(axes, "FASURA"),
        ("our paper receiver", BLUE): measured(axes, "paper-figure", "paper", BLUE, "o"),
        ("our best receiver", ORANGE): measured(axes, "best-figure", "best", ORANGE, "s"),
        ("bound for any code", "k"): (users[-1], bound[-1]),
    }
    for (label, colour), end in ends.items():
        axes.annotate(label, end, (7, 0), textcoords="offset points", color=colour, va="center")
    axes.set(xlabel=X_LABEL, ylabel=Y_LABEL, xlim=(80, 815), ylim=(-15.4, -8))
    axes.set_title(
        "Energy per bit for 5% errors, on 50 antennas. Lower is better.", size=10, loc="left"
    )
    axes.grid(lw=0.3)
    return figure


def papers_figure() -> Figure:
    """Each of the paper's four systems, beside our run of it."""
    figure = Figure((7, 5.4), layout="constrained")
    runs = {
        "FASURA": [("paper-figure", "paper")],
        "no NOPICE": [("paper-figure", "paper-no-nopice")],
        "pilot-based": [
            ("points/single-pass", "pilot-based-single-pass"),
            ("paper-figure", "pilot-based"),
        ],
        "tensor-based": [("tensor-figure", "tensor-based")],
    }
    grid = figure.subplots(2, 2, sharex=True, sharey="row")
    for axes, (name, ours) in zip(grid.flat, runs.items(), strict=True):
        quoted(axes, name)
        for run, colour, marker in zip(ours, (BLUE, ORANGE), "os", strict=False):
            measured(axes, *run, colour, marker)
        axes.set_title(f"{name}, $P_e$ = {0.1 if name == 'tensor-based' else 0.05}", size=10)
        axes.legend(frameon=False, fontsize=8, loc="upper left")
        axes.grid(lw=0.3)
    figure.supxlabel(X_LABEL, size=10)
    figure.supylabel(Y_LABEL, size=10)
    return figure


if __name__ == "__main__":
    matplotlib.rcParams.update(
        {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False}
    )
    story().savefig("docs/figure.png", dpi=170)
    papers_figure().savefig("docs/papers-figure.png", dpi=170)
