"""Cancelling the decoded users under a prior, which also works with more users than samples."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchfasura.core.errors import check_integer
from torchfasura.core.modules import format_arguments
from torchfasura.core.tensors import power
from torchfasura.functional import correlate, mix
from torchfasura.learned.amp.parts import MAX_LAYERS
from torchfasura.learned.amp.priors import TINY, Belief
from torchfasura.learned.cell_free.priors import CellFreePrior
from torchfasura.stages import Cancelled, Known, Posterior, Round

DAMPING = 0.85  # The share of each update that an iteration takes.
MAX_POWER_GROWTH = 1.2  # The factor by which one iteration may raise an antenna's residual power.


class _Memory(NamedTuple):
    """What the canceller carries from one round to the next.

    Attributes:
        belief: The prior's `Belief` about the distribution of the gains.
        onsager: Complex `[..., n, M]`: the Onsager term of the residual.
    """

    belief: Belief
    onsager: Tensor


class CellFreeCanceller(nn.Module):
    """Fits the decoded users' channels by AMP, under a prior for each access point.

    With the signals X, and a residual R of power τ at each point, one iteration is

        b = XᴴR/τ + Ĥ/τ,   Ĥ = E[H | b],   R = Y − XĤ + (Σ_k var(h_k | b)/n)·R/τ

    A user's estimate then takes noise only from the points at which the user is strong. The result
    has a `posterior`, by which the receiver's confidence weighs each point.

    Args:
        iterations: Iterations in each round. The first round has twice as many.
        prior: By default a `CellFreePrior` with no parameters.
    """

    extra_repr = format_arguments

    def __init__(self, iterations: int = 3, prior: CellFreePrior | None = None) -> None:
        super().__init__()
        check_integer("iterations", iterations, 1, MAX_LAYERS)
        self.iterations = iterations
        self.prior = prior or CellFreePrior(learned=False)

    def forward(self, round: Round, known: Known) -> Cancelled:
        """Return the residual `Y − XĤ`, and the channels `[..., D, M]` and posterior of `known`.

        The iterations go on from the last round's estimates, with new users' channels at zero.
        """
        no_channels = round.received[..., :0, :]
        last = round.last.cancelled if round.last else Cancelled(round.received, no_channels)
        belief, onsager = last.memory or _Memory(self.prior.start(round), 0 * round.received)
        new_users = known.valid.shape[-1] - last.channels.shape[-2]
        channels = nn.functional.pad(last.channels, (0, 0, 0, new_users))
        residual = last.residual
        prior = self.prior.given(belief)
        active = known.valid.to(round.noise_variance.dtype)
        powers = prior.level(residual + onsager, round)
        for _ in range(self.iterations if round.last else 2 * self.iterations):
            weighted = (residual + onsager) / powers
            matched = correlate(known.signals, weighted) + channels / powers
            fit = prior(belief, matched, 1 / powers)
            shrink, variances = fit.moments(active)

            new_channels = channels.lerp(shrink * matched, DAMPING)
            new_residual = round.received - mix(known.signals, new_channels)
            step = _safe_step_size(residual, new_residual)
            channels = channels.lerp(new_channels, step)
            residual = residual.lerp(new_residual, step)

            error_power = variances.sum(-2, keepdim=True) / round.scheme.channel_uses
            onsager = onsager.lerp(error_power * weighted, DAMPING)
            belief = prior.adapt(belief, fit, active)
            powers = prior.level(residual + onsager, round)
        noise_share = _remaining_noise_share(residual, residual + onsager)
        posterior = Posterior(variances, fit.log_ratio, residual + onsager, powers, noise_share)
        return Cancelled(residual, channels, _Memory(belief, onsager), posterior=posterior)


def _remaining_noise_share(residual: Tensor, with_onsager: Tensor) -> Tensor:
    """Return the share `[...]` of the noise's power that the fit leaves in `residual [..., n, M]`.

    In AMP, that share is the ratio of the residual's norms without and with the Onsager term.
    """
    energy_without = power(residual.detach()).sum(-2) + TINY
    energy_with = power(with_onsager.detach()).sum(-2) + TINY
    return (energy_without / energy_with).sqrt().mean(-1)


def _safe_step_size(before: Tensor, after: Tensor) -> Tensor:
    """Return the share `[..., 1, M]` of an update to take, given the residual before and after it.

    The share is 1, unless the update would raise an antenna's power by over a fifth. Then it is the
    share that leaves the least power. AMP expects independent signals, and without this limit it
    diverges on several wrong words of one index.
    """
    old_energy = power(before.detach()).sum(-2, keepdim=True)
    new_energy = power(after.detach()).sum(-2, keepdim=True)
    change_energy = power((after - before).detach()).sum(-2, keepdim=True)
    best = ((old_energy + change_energy - new_energy) / (2 * change_energy + TINY)).clamp(0, 1)
    return torch.where(new_energy > MAX_POWER_GROWTH * old_energy, best, 1).to(before.dtype)
