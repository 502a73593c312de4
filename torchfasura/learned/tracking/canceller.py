"""Cancelling decoded users together with their responses over the grid."""

import torch
from torch import Tensor, nn

from torchfasura.core.linalg import gram, solve_regularised
from torchfasura.core.tensors import energy, power, take_rows
from torchfasura.learned.tracking.detector import COARSE
from torchfasura.learned.tracking.ramps import Cycles, Ramps, Tracks, stepped
from torchfasura.scheme import correlate, mix
from torchfasura.scheme.grid import GridLike
from torchfasura.stages import Cancelled, Known, Responses, Round
from torchfasura.stages.canceller import Products

FIRST_STEPS = 3
BEND_PRECISION = 100.0


class TrackingCanceller(Tracks, nn.Module):
    """Cancels the decoded users together with their timing offsets, carrier offsets and multipath.

    It multiplies each signal by its user's estimated response over the OFDM grid, and then takes
    `R = Y − X(XᴴX + σ²I)⁻¹XᴴY` as `LmmseCanceller` does. A new user's response starts from the best
    of a set of trial offsets. Earlier users take a Gauss-Newton step in every round that adds a
    user. It has no weights.

    Args:
        grid: A `ResourceGrid`, or a mapping of its fields. By default 32 subcarriers by 100
            symbols.
        offset_cycles: The largest timing and carrier offset either way, in cycles over the grid.
            One number serves both.
    """

    def __init__(self, grid: GridLike = None, offset_cycles: Cycles = 0.5) -> None:
        super().__init__()
        self.ramps = Ramps(grid, offset_cycles)

    def forward(self, round: Round, known: Known) -> Cancelled:
        """The residual `[..., n, M]`, and the channels `[..., D, M]` and responses of `known`."""
        self.ramps.grid.check_fits(round.scheme.channel_uses)
        last, old = round.last.cancelled if round.last else None, round.known
        if last is not None and known.signals.shape == old.signals.shape:
            return last
        shapes = self._first_shapes(round, known.signals[..., old.valid.shape[-1] :, :])
        if last is not None and last.responses is not None:
            signals, earlier = old.signals * last.responses.gains, last.responses.shapes
            shapes = torch.cat(
                [self._step(earlier, signals, last.residual, last.channels, round), shapes], -2
            )
        gains = self.ramps(shapes)
        signals = known.signals * gains
        products = Products(gram(signals), correlate(signals, round.received))
        channels = solve_regularised(products.gram, round.noise_variance, products.matched)
        residual = round.received - mix(signals, channels)
        # The residual is cleanest now, so the offsets to report take one more step.
        offsets = self._step(shapes, signals, residual, channels, round)[..., :2]
        return Cancelled(residual, channels, products, Responses(gains, shapes, offsets))

    def _first_shapes(self, round: Round, signals: Tensor) -> Tensor:
        """Of new users, each with all others counted as noise."""
        hypotheses, residual = self.ramps.hypotheses(COARSE, signals), round.residual
        fits = [
            energy(correlate(signals, residual * turn.conj().unsqueeze(-1)))
            for turn in self.ramps(hypotheses)
        ]
        best = torch.stack(fits, -1).argmax(-1)
        shapes = take_rows(hypotheses.expand(*best.shape[:-1], -1, -1), best)
        for _ in range(FIRST_STEPS):
            bent = signals * self.ramps(shapes)
            shapes = self._step(
                shapes, bent, residual, correlate(bent, residual), round, bends=False
            )
        return shapes

    def _step(
        self,
        shapes: Tensor,
        signals: Tensor,
        residual: Tensor,
        channels: Tensor,
        round: Round,
        bends: bool = True,
    ) -> Tensor:
        level = torch.maximum(power(residual).mean((-2, -1)), round.noise_variance)[..., None, None]
        gradient, reach = self.ramps.slope(signals, residual / level, channels)
        curvature = 2 * reach * energy(channels).unsqueeze(-1) / level
        prior = self.ramps.prior_precision(shapes, BEND_PRECISION if bends else 1e12)
        return stepped(shapes, gradient, curvature, prior)
