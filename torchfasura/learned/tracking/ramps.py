"""Each user's response over an OFDM grid, described by five numbers: the user's *shape*.

A response is a complex gain on each sample, the same at all antennas. The first two numbers are the
timing offset and the carrier offset, in cycles over the grid. They give a phase *ramp* across the
subcarriers, and one along the symbols. The other three are *bends* across the subcarriers, as
multipath makes them: a slope of the amplitude, a curvature of the phase, and one of the amplitude.
"""

import math
from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor, nn

from torchfasura._compat import renamed_attributes
from torchfasura.core.errors import InputError, check_number
from torchfasura.core.tensors import (
    as_integers,
    cached_constant,
    energy,
    from_integers,
    power,
    real_imag_pairs,
)
from torchfasura.scheme import Scheme
from torchfasura.scheme.grid import GridLike, ResourceGrid

Cycles = float | Sequence[float]  # One limit for both offsets, or the timing's and the carrier's.
SHAPE_SIZE = 5  # The count of numbers in a shape.
MAX_OFFSET_CYCLES = 4.0  # The largest limit that an offset may be given, in cycles over the grid.


@renamed_attributes(slope="likelihood_gradient")
class Ramps(nn.Module):
    """Turns shapes `[..., 5]` into responses on one grid, and gives their gradients.

    Args:
        grid: Where the samples lie.
        offset_cycles: The largest timing and carrier offset either way, in cycles over the grid.
            One number serves both.
    """

    subcarrier_of: Tensor
    symbol_of: Tensor
    across_patterns: Tensor
    along_patterns: Tensor

    def __init__(self, grid: GridLike, offset_cycles: Cycles) -> None:
        super().__init__()
        self.grid = ResourceGrid.of(grid)
        limits = [*offset_cycles] if isinstance(offset_cycles, Sequence) else [offset_cycles] * 2
        if len(limits) != 2:
            raise InputError("offset_cycles is one number, or two: for timing and for the carrier")
        for limit in limits:
            check_number("offset_cycles", limit, 0, MAX_OFFSET_CYCLES)
        self.limits = [float(limit) for limit in limits]
        across, along = self.grid.axes()
        cells = self.grid.cells
        parabola = 12 * (across.square() - across.square().mean())
        cycle = 2j * math.pi
        # Row i of a pattern is what one unit of a shape's number i adds to the response's log.
        across_patterns = [-cycle * across, 0 * across, 4 * across, 1j * parabola, parabola]
        tables = {
            "subcarrier_of": cells % self.grid.subcarriers,
            "symbol_of": cells // self.grid.subcarriers,
            "across_patterns": as_integers(torch.stack(across_patterns)),
            "along_patterns": as_integers(cycle * along * torch.eye(SHAPE_SIZE)[1].unsqueeze(-1)),
        }
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)

    def extra_repr(self) -> str:
        return f"{self.grid}, offset_cycles={self.limits}"

    def forward(self, shapes: Tensor, samples: int | None = None) -> Tensor:
        """Return the complex responses `[..., n]` of `shapes [..., 5]`, each of unit mean power.

        With `samples`, only that many first samples are returned, such as those of the pilot.
        """
        shapes = torch.complex(shapes, torch.zeros_like(shapes))
        across_patterns, along_patterns = self._complex_patterns()
        across = (shapes @ across_patterns.to(shapes.dtype)).exp()
        along = (shapes @ along_patterns.to(shapes.dtype)).exp()
        across = across * (across.shape[-1] / energy(across)).sqrt().unsqueeze(-1)
        across = _take_columns(across, self.subcarrier_of[:samples])
        return across * _take_columns(along, self.symbol_of[:samples])

    def hypotheses(self, spacing: float, like: Tensor) -> Tensor:
        """Return trial shapes `[H, 5]` that cover all allowed offsets, and have no bends.

        They lie at most `spacing` cycles apart, and the first is zero. They have the real dtype and
        the device of `like`.
        """
        timings, carriers = (_trial_offsets(limit, spacing) for limit in self.limits)
        pairs = dict.fromkeys(
            [(0.0, 0.0), *product(timings, carriers)]
        )  # This drops a second zero.
        no_bends = (0.0,) * (SHAPE_SIZE - 2)
        return cached_constant(tuple(pair + no_bends for pair in pairs), like.real)

    def prior_precision(self, like: Tensor, of_bends: float) -> Tensor:
        """Return one over the prior variance of each number of a shape, `[5]`.

        The two offsets are uniform within their limits, and `of_bends` is the value for the three
        bends. The result has the real dtype and the device of `like`.
        """
        of_offsets = [3 / max(limit, 1e-3) ** 2 for limit in self.limits]
        return cached_constant((*of_offsets, *[of_bends] * (SHAPE_SIZE - 2)), like.real)

    def likelihood_gradient(
        self, signals: Tensor, weighted: Tensor, channels: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the gradient of the log-likelihood with respect to each user's shape.

        Args:
            signals: `[..., C, n]`: the users' signals, times their present responses.
            weighted: `[..., n, M]`: the residual over its power.
            channels: `[..., C, M]`: the users' channels.

        Returns:
            The gradient `[..., C, 5]`, and the mean power `[5]` of each number's pattern. Twice
            that power, times a user's SNR, is the curvature for `gauss_newton_step`.
        """
        across, along = self._complex_patterns()
        patterns = _take_columns(across, self.subcarrier_of) + _take_columns(along, self.symbol_of)
        patterns = patterns.to(signals.dtype)
        # The gradient is 2·Re Σ_i (pattern_i·x_i·h)* R_i, computed here by way of its conjugate.
        products = (channels @ weighted.conj_physical().mT) * signals
        gradient = 2 * real_imag_pairs(products) @ real_imag_pairs(patterns.conj()).mT
        return gradient, power(patterns).mean(-1)

    def _complex_patterns(self) -> tuple[Tensor, Tensor]:
        """Return the patterns across the grid `[5, subcarriers]` and along it `[5, symbols]`."""
        return from_integers(self.across_patterns), from_integers(self.along_patterns)


class Tracks:
    """The base class of the tracking stages, which reads their grid and limits from `ramps`."""

    ramps: Ramps

    @property
    def grid(self) -> dict[str, float]:
        """The fields of the stage's `ResourceGrid`, as plain values."""
        return self.ramps.grid.fields()

    @property
    def offset_cycles(self) -> list[float]:
        """The largest timing offset and the largest carrier offset, in cycles over the grid."""
        return self.ramps.limits

    @property
    def example_scheme(self) -> Scheme:
        """A small scheme that fills the stage's grid, for `check_stage`."""
        length = len(self.ramps.grid.cells)
        chips = max(length * 7 // 10 // 64, 1)
        return Scheme(40, 10, length, length - 64 * chips, chips, 128, 12)


def gauss_newton_step(
    shapes: Tensor, gradient: Tensor, curvature: Tensor, prior: Tensor, size: Tensor | float = 1.0
) -> Tensor:
    """Return `shapes [..., C, 5]` after one Gauss-Newton step towards the posterior's peak.

    No number moves by more than 0.25, since the quadratic model holds only near the peak.

    Args:
        shapes: The present estimates.
        gradient: `[..., C, 5]`: the gradient of the log-likelihood.
        curvature: `[..., C, 5]`: the diagonal of minus the log-likelihood's Hessian.
        prior: `[5]`: one over the variances of a Gaussian prior of zero mean.
        size: The share of the full step to take.
    """
    return shapes + (size * (gradient - prior * shapes) / (curvature + prior)).clamp(-0.25, 0.25)


def _trial_offsets(limit: float, spacing: float) -> list[float]:
    """Cut `[−limit, limit]` into equal parts no wider than `spacing`, and return their centres."""
    count = max(math.ceil(2 * limit / spacing - 1e-9), 1)
    return [limit * (2 * part + 1 - count) / count for part in range(count)]


def _take_columns(values: Tensor, columns: Tensor) -> Tensor:
    """Return `values[..., columns]`, for int64 `columns [N]`."""
    return values.gather(-1, columns.expand(*values.shape[:-1], -1))
