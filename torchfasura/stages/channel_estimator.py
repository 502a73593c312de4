"""The channel estimator slot, and the paper's LMMSE estimate from pilots."""

from typing import Protocol

from torch import Tensor, nn

from torchfasura.core.linalg import equal_energy_sinr, gram, solve_regularised
from torchfasura.scheme import correlate
from torchfasura.stages.values import Candidates, Channels, Round


class ChannelEstimator(Protocol):
    """Estimates the candidates' channels from the residual."""

    def __call__(self, round: Round, candidates: Candidates) -> Channels: ...


class PilotLmmse(nn.Module):
    """`Ĥ = (PᴴP + σ²I)⁻¹ PᴴR_p`."""

    def forward(self, round: Round, candidates: Candidates) -> Channels:
        pilots, energy = round.pilots(candidates), round.scheme.pilot_energy
        return lmmse_channels(
            pilots, candidates.valid, energy, round.pilot_residual, round.noise_variance
        )


class NoChannels(nn.Module):
    """The prior, at no cost: for refiners that make their own estimates."""

    def forward(self, round: Round, candidates: Candidates) -> Channels:
        means = round.received.new_zeros(*candidates.valid.shape, round.antennas)
        return Channels(means, candidates.valid.to(means.real.dtype))


def lmmse_channels(
    signals: Tensor, valid: Tensor, energy: float, received: Tensor, noise_variance: Tensor
) -> Channels:
    """Channels of the `valid` ones among known `signals [..., C, n]`, each of that `energy`."""
    pairs = valid.unsqueeze(-1) & valid.unsqueeze(-2)
    matched = correlate(signals, received) * valid.unsqueeze(-1)
    means = solve_regularised(gram(signals) * pairs, noise_variance, matched)
    users = valid.sum(-1, dtype=noise_variance.dtype)
    sinr = equal_energy_sinr(energy, users, signals.shape[-1], noise_variance)
    return Channels(means, valid / (1 + sinr.unsqueeze(-1)))
