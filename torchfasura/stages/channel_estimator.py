"""The channel estimator slot, and the paper's LMMSE estimate from pilots."""

from typing import Protocol

from torch import Tensor, nn

from torchfasura.core.linalg import equal_energy_sinr
from torchfasura.core.precision import with_full_precision_products
from torchfasura.functional.channels import solve_normal_equations
from torchfasura.stages.values import Candidates, Channels, Round


class ChannelEstimator(Protocol):
    """The slot that estimates the candidates' channels from the residual.

    It is called as `channel_estimator(round, candidates)`, and returns `Channels`.
    """

    def __call__(self, round: Round, candidates: Candidates) -> Channels: ...


class PilotLmmse(nn.Module):
    """The paper's LMMSE channel estimate from the pilots: `Ĥ = (PᴴP + σ²I)⁻¹ PᴴR_p`.

    The columns of P are the valid candidates' pilots. The equation is that of
    `torchfasura.functional.lmmse_channels`. The errors are a large-system approximation of
    `torchfasura.functional.lmmse_channel_variances`.
    """

    def forward(self, round: Round, candidates: Candidates) -> Channels:
        """The channels `[..., C, M]` and their mean squared errors `[..., C]`."""
        pilots = round.pilots(candidates)
        energy = round.scheme.pilot_energy
        return lmmse_channels(
            pilots, candidates.valid, energy, round.pilot_residual, round.noise_variance
        )


class NoChannels(nn.Module):
    """Returns the channels' prior in place of an estimate, with mean 0 and variance 1.

    The receiver's loop uses it in place of the channel estimator, which it skips when the refiner
    has `makes_own_estimates = True`.
    """

    def forward(self, round: Round, candidates: Candidates) -> Channels:
        """Zero means `[..., C, M]`, and variances `[..., C]` of 1 where valid and 0 elsewhere."""
        means = round.received.new_zeros(*candidates.valid.shape, round.antennas)
        return Channels(means, candidates.valid.to(means.real.dtype))


@with_full_precision_products
def lmmse_channels(
    signals: Tensor, valid: Tensor, energy: float, received: Tensor, noise_variance: Tensor
) -> Channels:
    """The LMMSE estimate `Ĥ = (XᴴX + σ²I)⁻¹ XᴴY` of CN(0, 1) channels, from known signals.

    This is `torchfasura.functional.lmmse_channels` for signals of one energy, with their errors.

    Args:
        signals: Complex `[..., C, n]`: the columns of X, of any length n.
        valid: bool `[..., C]`: which signals to use.
        energy: The energy `‖x‖²` that every signal has.
        received: Complex `[..., n, M]`: Y.
        noise_variance: Real `[...]`: σ², of one complex sample.

    Returns:
        Means `[..., C, M]` and variances `[..., C]`, both zero where not valid. The variances are
        `1/(1 + SINR)`, with the large-system SINR of random signals of that energy.
    """
    means = solve_normal_equations(signals, received, noise_variance, valid)
    users = valid.sum(-1, dtype=noise_variance.dtype)
    sinr = equal_energy_sinr(energy, users, signals.shape[-1], noise_variance)
    return Channels(means, valid / (1 + sinr.unsqueeze(-1)))
