"""A cell-free array: antennas at many access points, of which a user reaches only a few."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Generator, Tensor

from torchfasura.channel.rayleigh import Effect, gaussian, uniform
from torchfasura.core.errors import InputError, check_integer, check_number
from torchfasura.core.limits import MAX_ANTENNAS

SETTINGS = ("antennas_per_point", "side_m", "height_m", "exponent", "shadowing_db")
NODES, FINEST = 200, 1e-3  # of the integral over distance, which starts at this share of the height


class CellFree(Effect):
    """Access points on a square, and users uniform on it, with path loss and shadowing.

    A user's gain at a point at distance d is `−loss_db − 10·exponent·log10(d) + s` in dB. The
    shadowing s is normal, and independent for each user and point. The gain multiplies the fading
    at that point's antennas, which come one point after another. All gains are divided by their
    mean.

    Args:
        points: How many, on a square grid at the centres of its cells; or each one's (x, y) in
            metres from a corner.
        antennas_per_point: The same at all points.
        side_m: Of the square.
        height_m: Of the points above the users.
        loss_db: The path loss at one metre. Only `mean_gain_db` depends on it.
        exponent: Of the path loss.
        shadowing_db: The standard deviation of s.

    Attributes:
        mean_gain_db: The mean over users and points, before it is divided out.

    Example:
        >>> from torchfasura import RayleighChannel
        >>> from torchfasura.channel import CellFree
        >>> RayleighChannel(effects=[site := CellFree()]).antennas, round(site.mean_gain_db, 1)
        (98, -96.6)
    """

    def __init__(
        self,
        points: int | Sequence[Sequence[float]] = 49,
        antennas_per_point: int = 2,
        side_m: float = 550.0,
        height_m: float = 13.35,
        loss_db: float = 30.5,
        exponent: float = 3.67,
        shadowing_db: float = 4.0,
    ) -> None:
        super().__init__()
        check_integer("antennas_per_point", antennas_per_point, 1, MAX_ANTENNAS)
        check_number("side_m", side_m, 1, 1e5)
        check_number("height_m", height_m, 0.1, 1e4)
        check_number("loss_db", loss_db, -100, 300)
        check_number("exponent", exponent, 0, 8)
        check_number("shadowing_db", shadowing_db, 0, 20)
        self.points, self.antennas_per_point = _positions(points, side_m), int(antennas_per_point)
        self.side_m, self.height_m, self.loss_db = float(side_m), float(height_m), float(loss_db)
        self.exponent, self.shadowing_db = float(exponent), float(shadowing_db)
        check_integer("the antennas of all points", self.fixed_antennas, 1, MAX_ANTENNAS)
        self.mean_gain_db = self._mean_gain_db()

    def __setattr__(self, name: str, value: Any) -> None:
        if "mean_gain_db" in vars(self) and name in (*SETTINGS, "points", "loss_db"):
            raise InputError(f"the mean gain depends on {name}: make a new CellFree to change it")
        super().__setattr__(name, value)

    @property
    def fixed_antennas(self) -> int:  # type: ignore[override]
        """M: those of all points."""
        return len(self.points) * self.antennas_per_point

    def on_channels(self, channels: Tensor, generator: Generator | None) -> Tensor:
        """Place the users of `[..., K, M]`, and scale each one's channel at each point."""
        places = self.side_m * uniform((*channels.shape[:-1], 2), channels, generator)
        return channels * self.gains(places, generator).sqrt().repeat_interleave(
            self.antennas_per_point, -1
        )

    def gains(self, places: Tensor, generator: Generator | None = None) -> Tensor:
        """Power gains `[..., K, points]` of users at `places [..., K, 2]`, with new shadowing."""
        offsets = places.unsqueeze(-2) - places.new_tensor(self.points)
        squares = offsets.square().sum(-1) + self.height_m**2
        shadowing = self.shadowing_db * gaussian(squares.shape, squares, generator)
        decibels = shadowing - self.loss_db - 5 * self.exponent * squares.log10()
        return 10 ** ((decibels - self.mean_gain_db) / 10)

    def transmit_power_dbm(
        self, ebn0_db: float, noise_dbm: float = -84.0, samples_a_bit: float = 32.0
    ) -> float:
        """The power at which each user sends, for an Eb/N0. `samples_a_bit` is n/B."""
        return ebn0_db + noise_dbm - self.mean_gain_db - 10 * math.log10(samples_a_bit)

    def extra_repr(self) -> str:
        is_grid = self.points == _grid(math.isqrt(len(self.points)), self.side_m)
        points = len(self.points) if is_grid else self.points
        return ", ".join([f"points={points}", *(f"{key}={getattr(self, key)}" for key in SETTINGS)])

    def _mean_gain_db(self) -> float:
        """By quadrature, on steps that grow with the distance from each point."""
        total, near = 0.0, FINEST * self.height_m
        for point in self.points:
            ends = [np.arcsinh(np.array([-at, self.side_m - at]) / near) for at in point]
            x, y = (near * np.sinh(np.linspace(low, high, NODES + 1)) for low, high in ends)
            squares = (x[1:, None] + x[:-1, None]) ** 2 / 4 + (y[1:] + y[:-1]) ** 2 / 4
            gains = (squares + self.height_m**2) ** (-self.exponent / 2)
            total += float(np.diff(x) @ gains @ np.diff(y))
        of_shadowing = self.shadowing_db**2 * math.log(10) / 20
        mean = total / len(self.points) / self.side_m**2
        return round(10 * math.log10(mean) - self.loss_db + of_shadowing, 6)


def _grid(row: int, side_m: float) -> list[list[float]]:
    ticks = [(number + 0.5) * side_m / row for number in range(row)]
    return [[x, y] for x in ticks for y in ticks]


def _positions(points: Any, side_m: float) -> list[list[float]]:
    if np.ndim(points) == 0:
        check_integer("points", points, 1, MAX_ANTENNAS)
        if math.isqrt(points) ** 2 != points:
            raise InputError(f"{points} points fill no square grid: give their positions")
        return _grid(math.isqrt(points), side_m)
    given = np.asarray(points)
    if given.ndim != 2 or given.shape[1] != 2 or given.dtype.kind not in "iuf":
        raise InputError(f"points must be a count, or real [points, 2]; got {list(given.shape)}")
    if not ((given >= 0) & (given <= side_m)).all():
        raise InputError(
            f"each point must lie from 0 to side_m = {side_m:g}, in metres from a corner"
        )
    return list(given.astype(float).tolist())
