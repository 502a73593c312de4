"""Each user's response over an OFDM grid, as a few numbers: its *shape*.

The first two are the timing and the carrier offset, in cycles over the grid. Each is a phase ramp.
The other three bend the response over the subcarriers, as multipath does.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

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

Cycles = float | Sequence[float]
SHAPE = 5
MOST_CYCLES = 4.0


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
            check_number("offset_cycles", limit, 0, MOST_CYCLES)
        self.limits = [float(limit) for limit in limits]
        (u, v), cells = self.grid.axes(), self.grid.cells
        bend, turn = 12 * (u.square() - u.square().mean()), 2j * math.pi
        tables = {
            "subcarrier_of": cells % self.grid.subcarriers,
            "symbol_of": cells // self.grid.subcarriers,
            # What one unit of each number adds to the response's logarithm.
            "across_patterns": as_integers(torch.stack([-turn * u, 0 * u, 4 * u, 1j * bend, bend])),
            "along_patterns": as_integers(turn * v * torch.eye(SHAPE)[1].unsqueeze(-1)),
        }
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)

    def extra_repr(self) -> str:
        return f"{self.grid}, offset_cycles={self.limits}"

    def forward(self, shapes: Tensor, samples: int | None = None) -> Tensor:
        """Responses of unit mean power on the first samples, `[..., samples]`, from `[..., 5]`."""
        shapes = torch.complex(shapes, torch.zeros_like(shapes))
        across, along = ((shapes @ each.to(shapes.dtype)).exp() for each in self._axes())
        across = across * (across.shape[-1] / energy(across)).sqrt().unsqueeze(-1)
        across = _columns(across, self.subcarrier_of[:samples])
        return across * _columns(along, self.symbol_of[:samples])

    def hypotheses(self, spacing: float, like: Tensor) -> Tensor:
        """Shapes `[H, 5]` at most `spacing` cycles apart that cover the offsets, zero first."""
        counts = [max(math.ceil(2 * limit / spacing - 1e-9), 1) for limit in self.limits]
        timings, carriers = (
            [limit * (2 * step + 1 - count) / count for step in range(count)]
            for limit, count in zip(self.limits, counts, strict=True)
        )
        pairs = dict.fromkeys([(0.0, 0.0), *((t, c) for t in timings for c in carriers)])
        return cached_constant(tuple((*pair, *[0.0] * (SHAPE - 2)) for pair in pairs), like.real)

    def prior_precision(self, like: Tensor, of_bends: float) -> Tensor:
        """`[5]`: one over the variances, with offsets that are uniform within the limits."""
        of_offsets = [3 / max(limit, 1e-3) ** 2 for limit in self.limits]
        return cached_constant((*of_offsets, *[of_bends] * (SHAPE - 2)), like.real)

    def slope(self, signals: Tensor, weighted: Tensor, channels: Tensor) -> tuple[Tensor, Tensor]:
        """The log-likelihood's gradient `[..., C, 5]` in each shape, and the patterns' powers.

        Args:
            signals: `[..., C, n]`, with their responses so far.
            weighted: `[..., n, M]`: the residual over its power.
            channels: `[..., C, M]`.
        """
        across, along = self._axes()
        patterns = _columns(across, self.subcarrier_of) + _columns(along, self.symbol_of)
        patterns = patterns.to(signals.dtype)
        # Re Σ_i (pattern_i·x_i·h)* R_i, by way of its conjugate.
        products = (channels @ weighted.conj_physical().mT) * signals
        return 2 * real_imag_pairs(products) @ real_imag_pairs(patterns.conj()).mT, power(
            patterns
        ).mean(-1)

    def _axes(self) -> tuple[Tensor, Tensor]:
        return from_integers(self.across_patterns), from_integers(self.along_patterns)


class Tracks:
    """What the tracking stages share: their `ramps`, and the arguments that rebuild them."""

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


def stepped(
    shapes: Tensor, gradient: Tensor, curvature: Tensor, prior: Tensor, size: Tensor | float = 1.0
) -> Tensor:
    """`shapes` after a Gauss-Newton step, which is short enough to stay on its side of the peak."""
    return shapes + (size * (gradient - prior * shapes) / (curvature + prior)).clamp(-0.25, 0.25)


def _columns(values: Tensor, picks: Tensor) -> Tensor:
    return values.gather(-1, picks.expand(*values.shape[:-1], -1))
