"""Thresholds: estimates of the Eb/N0 at which P_e meets a target, with their intervals."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from torchfasura.core.errors import InputError, check_integer, check_number
from torchfasura.core.limits import MAX_EBN0_DB, MAX_FRAMES
from torchfasura.core.plain import make_fields_plain
from torchfasura.metrics import Counts, rate_interval
from torchfasura.metrics.counts import frame_rates

CountsByEbn0 = Mapping[float, Sequence[Counts]]
"""The frames measured at each Eb/N0, in order of frame number."""

STEEP_RATIO = 4.0  # The ratio of two neighbours' P_e above which interpolation is not trusted.


@dataclass(frozen=True)
class Search:
    """How to look for a threshold.

    Args:
        target: The P_e to meet.
        precision_db: Stop when both ends of the 95% interval are this near the estimate.
        start_db: The Eb/N0 at which to begin.
        lowest_db: The least Eb/N0 to try.
        highest_db: The highest Eb/N0 to try, before reporting "not reached".
        least_frames: Frames that a point needs before it counts.
        most_frames: The most frames for any point.
    """

    target: float = 0.05
    precision_db: float = 0.1
    start_db: float = -12.0
    lowest_db: float = -30.0
    highest_db: float = 10.0
    least_frames: int = 16
    most_frames: int = 2000

    def __post_init__(self) -> None:
        make_fields_plain(self)
        check_number("target", self.target, 1e-9, 0.999)
        check_number("precision_db", self.precision_db, 0.001, 5)
        for name in ("start_db", "lowest_db", "highest_db"):
            check_number(name, getattr(self, name), -MAX_EBN0_DB, MAX_EBN0_DB)
        if self.lowest_db >= self.highest_db:
            raise InputError("lowest_db must be below highest_db")
        check_integer("least_frames", self.least_frames, 3, MAX_FRAMES)
        check_integer("most_frames", self.most_frames, self.least_frames, MAX_FRAMES)

    def identity(self) -> dict[str, float]:
        """Return the settings on which a result file must agree.

        The precision and the most frames are left out, since changing them only extends a file.
        """
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("precision_db", "most_frames")
        }


@dataclass(frozen=True)
class Threshold:
    """The Eb/N0 at which P_e meets a target.

    Attributes:
        ebn0_db: The estimate in dB, or None if it is outside the range measured.
        interval: The ends of its 95% interval in dB. An end outside the range measured is None.
        frames: The frames that the search took, at all its points together.
        status: `found`, `not reached` or `met everywhere`, within the range measured.
    """

    ebn0_db: float | None
    interval: tuple[float | None, float | None]
    frames: int
    status: str

    def __str__(self) -> str:
        if self.ebn0_db is None:
            return self.status
        low, high = ("?" if end is None else f"{end:.2f}" for end in self.interval)
        return f"{self.ebn0_db:.2f} dB ({low} to {high})"


class ErrorCurve(NamedTuple):
    """P_e at the points that have enough frames, in order of rising Eb/N0.

    Attributes:
        ebn0_db: Each point's Eb/N0 in dB.
        rates: For each point, the error rate of each of its frames.
        means: `[points]`: P_e, smoothed so that it never rises with Eb/N0.
        lows: `[points]`: the lower ends of the 95% intervals of P_e.
        highs: `[points]`: the upper ends of those intervals.
    """

    ebn0_db: list[float]
    rates: list[np.ndarray]
    means: np.ndarray
    lows: np.ndarray
    highs: np.ndarray

    @classmethod
    def of(cls, curve: CountsByEbn0, least_frames: int) -> "ErrorCurve":
        """Summarise the points of `curve` that have at least `least_frames` frames."""
        ebn0_db = sorted(db for db, counts in curve.items() if len(counts) >= least_frames)
        rates = [np.add(*frame_rates(curve[db])) for db in ebn0_db]
        users = [fmean(count.sent for count in curve[db]) for db in ebn0_db]
        # Near a cliff, frames collapse rarely. The point below shows how bad they can be.
        worst = [0.0, *(rate.max() for rate in rates)]
        ends = [rate_interval(*point) for point in zip(rates, users, worst, strict=False)]
        lows, highs = np.array(ends).reshape(-1, 2).T
        return cls(
            ebn0_db,
            rates,
            _fit_decreasing([float(rate.mean()) for rate in rates], rates),
            lows,
            highs,
        )

    def crossing_indices(self, target: float) -> tuple[int, int, int]:
        """Locate the lower end of the threshold's interval, its estimate, and its upper end.

        Each is given as the index of the first point to its right, from 0 to the number of points.
        """
        middle = int((self.means > target).sum())
        failing = [i + 1 for i in range(middle) if self.lows[i] > target]
        passing = [i for i in range(middle, len(self.ebn0_db)) if self.highs[i] <= target]
        return max(failing, default=0), middle, min(passing, default=len(self.ebn0_db))

    def is_steep(self, right: int) -> bool:
        """Return True if P_e falls by more than `STEEP_RATIO` from point `right` - 1 to `right`."""
        return bool(self.means[right - 1] > STEEP_RATIO * self.means[right])

    def interpolate_crossing(self, values: np.ndarray, right: int, target: float) -> float:
        """Return the Eb/N0 between points `right` - 1 and `right` at which `values` meet `target`.

        `values [points]` are error rates, and their logarithm is interpolated linearly.
        """
        above, below = (math.log(max(v, target / 100)) for v in values[right - 1 : right + 1])
        share = min(max((above - math.log(target)) / max(above - below, 1e-12), 0), 1)
        return float((1 - share) * self.ebn0_db[right - 1] + share * self.ebn0_db[right])

    def bootstrap_thresholds(self, weights: np.ndarray, target: float) -> np.ndarray:
        """Return the threshold `[draws]` for each row of frame `weights [draws, frames]`."""
        columns = [
            weights[:, : len(rate)] @ rate / weights[:, : len(rate)].sum(-1) for rate in self.rates
        ]
        means = np.stack(columns, -1)
        for row in np.flatnonzero((np.diff(means) > 0).any(-1)):
            means[row] = _fit_decreasing(means[row].tolist(), self.rates)
        rights = (means > target).sum(-1).clip(1, len(self.ebn0_db) - 1).tolist()
        return np.array(
            [self.interpolate_crossing(*draw, target) for draw in zip(means, rights, strict=True)]
        )

    def threshold(self, target: float, frames: int) -> Threshold:
        """Estimate the threshold and its interval. `frames` is only copied into the result."""
        lower, middle, upper = self.crossing_indices(target)
        count = len(self.ebn0_db)
        low = high = None
        if lower > 0:
            if lower == count or self.is_steep(lower):
                low = self.ebn0_db[lower - 1]
            else:
                low = self.interpolate_crossing(self.lows, lower, target)
        if upper < count:
            if upper == 0 or self.is_steep(upper):
                high = self.ebn0_db[upper]
            else:
                high = self.interpolate_crossing(self.highs, upper, target)
        if 0 < middle < count:
            estimate = self.interpolate_crossing(self.means, middle, target)
            return Threshold(estimate, (low, high), frames, "found")
        status = "not reached" if middle == count else "met everywhere"
        return Threshold(None, (low, high), frames, status)


def _fit_decreasing(means: Sequence[float], rates: list[np.ndarray]) -> np.ndarray:
    """Fit a non-increasing sequence to `means`, weighting each point by its number of frames."""
    weights = [len(rate) for rate in rates]
    return np.array(
        isotonic_regression(means, weights=weights, increasing=False).x if rates else []
    )


def estimate_threshold(curve: CountsByEbn0, target: float, least_frames: int) -> Threshold:
    """Estimate the Eb/N0 at which P_e crosses `target`, with a 95% interval.

    The interval runs between the crossings of the two ends of P_e's own interval. Where P_e falls
    steeply between two points, an end is moved out to the measured point. Points with fewer than
    `least_frames` frames are ignored.
    """
    return ErrorCurve.of(curve, least_frames).threshold(target, sum(map(len, curve.values())))


def threshold_difference(
    first: CountsByEbn0, second: CountsByEbn0, target: float, least_frames: int
) -> tuple[float, tuple[float, float]] | None:
    """Return the second threshold minus the first in dB, with a paired 95% interval.

    A Bayesian bootstrap gives each frame number one weight, at every Eb/N0 and for both receivers.
    The result is None if either threshold is outside the range measured.
    """
    curves = [ErrorCurve.of(counts, least_frames) for counts in (first, second)]
    crossings = [(curve, curve.crossing_indices(target)[1]) for curve in curves]
    if any(right in (0, len(curve.ebn0_db)) for curve, right in crossings):
        return None
    frames = max(len(rate) for curve in curves for rate in curve.rates)
    draws = np.random.default_rng(0).exponential(size=(1000, frames))
    weights = np.vstack([np.ones(frames), draws])  # The first row gives the plain estimate.
    first_db, second_db = (curve.bootstrap_thresholds(weights, target) for curve in curves)
    centre, *resampled = (second_db - first_db).tolist()
    # Where P_e falls steeply between two points, the crossing may be anywhere between them.
    grid_errors = [
        (curve.ebn0_db[right] - curve.ebn0_db[right - 1]) / 2 if curve.is_steep(right) else 0.0
        for curve, right in crossings
    ]
    # The last factor widens the interval, since few frames make the bootstrap too sure.
    spread = np.quantile(np.subtract(resampled, centre), [0.025, 0.975]) * (1 + 2 / least_frames)
    below, above = np.hypot(np.maximum(np.abs(spread), 0.01), math.hypot(*grid_errors))
    return centre, (centre - float(below), centre + float(above))
