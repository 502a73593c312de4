"""Cancelling decoded users together with their responses over the grid."""

import torch
from torch import Tensor, nn

from torchfasura.core.linalg import gram, solve_regularised
from torchfasura.core.modules import format_arguments
from torchfasura.core.tensors import energy, power, take_rows
from torchfasura.functional import correlate, mix
from torchfasura.learned.tracking.detector import COARSE_SPACING
from torchfasura.learned.tracking.ramps import Cycles, Ramps, Tracks, gauss_newton_step
from torchfasura.scheme.grid import GridLike
from torchfasura.stages import Cancelled, Known, Responses, Round
from torchfasura.stages.canceller import Products

NEW_USER_STEPS = 3  # The Gauss-Newton steps on the offsets of a newly decoded user.
BEND_PRECISION = 100.0  # One over the prior variance of each of a shape's three bends.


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

    extra_repr = format_arguments

    def __init__(self, grid: GridLike = None, offset_cycles: Cycles = 0.5) -> None:
        super().__init__()
        self.ramps = Ramps(grid, offset_cycles)

    def forward(self, round: Round, known: Known) -> Cancelled:
        """Return the residual `[..., n, M]`, and the channels and responses of `known`."""
        self.ramps.grid.check_fits(round.scheme.channel_uses)
        last = round.last.cancelled if round.last else None
        earlier = round.known
        if last is not None and known.signals.shape == earlier.signals.shape:
            return last
        shapes = self._estimate_new_shapes(round, known.signals[..., earlier.valid.shape[-1] :, :])
        if last is not None and last.responses is not None:
            earlier_signals = earlier.signals * last.responses.gains
            earlier_shapes = self._update_shapes(
                last.responses.shapes, earlier_signals, last.residual, last.channels, round
            )
            shapes = torch.cat([earlier_shapes, shapes], -2)
        gains = self.ramps(shapes)
        signals = known.signals * gains
        products = Products(gram(signals), correlate(signals, round.received))
        channels = solve_regularised(products.gram, round.noise_variance, products.matched)
        residual = round.received - mix(signals, channels)
        # The residual is cleanest now, so the offsets to report take one more step.
        offsets = self._update_shapes(shapes, signals, residual, channels, round)[..., :2]
        return Cancelled(residual, channels, products, Responses(gains, shapes, offsets))

    def _estimate_new_shapes(self, round: Round, signals: Tensor) -> Tensor:
        """Estimate the shapes `[..., N, 5]` of newly decoded users from `signals [..., N, n]`.

        Each starts at the trial offsets that collect most energy from the round's residual, and
        takes a few steps with the other users counted as noise. The bends stay at zero.
        """
        hypotheses = self.ramps.hypotheses(COARSE_SPACING, signals)
        residual = round.residual
        energies = [
            energy(correlate(signals, residual * response.conj().unsqueeze(-1)))
            for response in self.ramps(hypotheses)
        ]
        best = torch.stack(energies, -1).argmax(-1)
        shapes = take_rows(hypotheses.expand(*best.shape[:-1], -1, -1), best)
        for _ in range(NEW_USER_STEPS):
            ramped = signals * self.ramps(shapes)
            channels = correlate(ramped, residual)
            shapes = self._update_shapes(shapes, ramped, residual, channels, round, fit_bends=False)
        return shapes

    def _update_shapes(
        self,
        shapes: Tensor,
        signals: Tensor,
        residual: Tensor,
        channels: Tensor,
        round: Round,
        fit_bends: bool = True,
    ) -> Tensor:
        """Return the users' `shapes [..., D, 5]` after one Gauss-Newton step.

        Args:
            shapes: The present estimates.
            signals: `[..., D, n]`: the users' signals, times the responses of `shapes`.
            residual: `[..., n, M]`: the samples that the step should explain.
            channels: `[..., D, M]`: the users' channels.
            round: Gives the noise variance, which is the least power to assume of the residual.
            fit_bends: If false, only the two offsets are fitted and the bends are held at zero.
        """
        residual_power = power(residual).mean((-2, -1))
        residual_power = torch.maximum(residual_power, round.noise_variance)[..., None, None]
        weighted = residual / residual_power
        gradient, pattern_powers = self.ramps.likelihood_gradient(signals, weighted, channels)
        curvature = 2 * pattern_powers * energy(channels).unsqueeze(-1) / residual_power
        prior = self.ramps.prior_precision(shapes, BEND_PRECISION if fit_bends else 1e12)
        return gauss_newton_step(shapes, gradient, curvature, prior)
