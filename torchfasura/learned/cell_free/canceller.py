"""Cancelling the decoded users under a prior, which also works with more users than samples."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchfasura.core.errors import check_integer
from torchfasura.core.tensors import power
from torchfasura.learned.amp.parts import MOST_LAYERS
from torchfasura.learned.amp.priors import TINY, Belief
from torchfasura.learned.cell_free.priors import CellFreePrior
from torchfasura.scheme import correlate, mix
from torchfasura.stages import Cancelled, Known, Posterior, Round

DAMPING, MOST_GROWTH = 0.85, 1.2


class _Memory(NamedTuple):
    belief: Belief
    onsager: Tensor


class CellFreeCanceller(nn.Module):
    """Fits the decoded users' channels by AMP, under a prior for each point.

    With the signals X, and a residual R of power τ at each point, one iteration is

        b = XᴴR/τ + Ĥ/τ,   Ĥ = E[H | b],   R = Y − XĤ + (Σ_k var(h_k | b)/n)·R/τ

    A user then takes noise only from the points that hear it. The result has a `posterior`, by
    which confidence weighs each point.

    Args:
        iterations: In each round. The first has twice as many.
        prior: By default a `CellFreePrior` with no parameters.
    """

    def __init__(self, iterations: int = 3, prior: CellFreePrior | None = None) -> None:
        super().__init__()
        check_integer("iterations", iterations, 1, MOST_LAYERS)
        self.iterations, self.prior = iterations, prior or CellFreePrior(learned=False)

    def forward(self, round: Round, known: Known) -> Cancelled:
        """The residual `Y − XĤ`, and the channels `[..., D, M]` of `known` with their posterior."""
        nobody = round.received[..., :0, :]
        last = round.last.cancelled if round.last else Cancelled(round.received, nobody)
        belief, onsager = last.memory or _Memory(self.prior.start(round), 0 * round.received)
        new = known.valid.shape[-1] - last.channels.shape[-2]
        channels, residual = nn.functional.pad(last.channels, (0, 0, 0, new)), last.residual
        prior, active = self.prior.given(belief), known.valid.to(round.noise_variance.dtype)
        levels = prior.level(residual + onsager, round)
        for _ in range(self.iterations * (1 if round.last else 2)):
            weighted = (residual + onsager) / levels
            matched = correlate(known.signals, weighted) + channels / levels
            fit = prior(belief, matched, 1 / levels)
            shrink, variances = fit.moments(active)
            moved = channels.lerp(shrink * matched, DAMPING)
            left = round.received - mix(known.signals, moved)
            step = _safe_step(residual, left)
            channels, residual = channels.lerp(moved, step), residual.lerp(left, step)
            share = variances.sum(-2, keepdim=True) / round.scheme.channel_uses
            onsager = onsager.lerp(share * weighted, DAMPING)
            belief, levels = (
                prior.adapt(belief, fit, active),
                prior.level(residual + onsager, round),
            )
        powers = (power(each.detach()).sum(-2) + TINY for each in (residual, residual + onsager))
        kept = torch.div(*powers).sqrt().mean(-1)
        posterior = Posterior(variances, fit.log_ratio, residual + onsager, levels, kept)
        return Cancelled(residual, channels, _Memory(belief, onsager), posterior=posterior)


def _safe_step(before: Tensor, after: Tensor) -> Tensor:
    """`[..., 1, M]`: 1, or the share of a step that leaves least residual, where that would grow.

    AMP expects independent signals, and diverges on several wrong words of one index.
    """
    old, new, change = (
        power(each.detach()).sum(-2, True) for each in (before, after, after - before)
    )
    best = ((old + change - new) / (2 * change + TINY)).clamp(0, 1)
    return torch.where(new > MOST_GROWTH * old, best, 1).to(before.dtype)
