"""What message passing assumes of the channels, and the denoiser that follows.

Values that may differ by antenna have a last axis of M, or of 1 where the prior pools them.
"""

from dataclasses import replace
from typing import ClassVar, Literal, NamedTuple

import torch
from torch import Tensor, nn

from torchfasura.core.tensors import power
from torchfasura.functional.amp import gaussian_posterior, mix_with_idle
from torchfasura.stages import Candidates, Round, strongest_pilots

Adaptive = bool | Literal["auto"]
GAINS_DB = range(-18, 22, 3)
FLAT_USERS = 3.0  # pseudo-users that keep every gain possible
LEAST_SHARE, TINY = 0.02, 1e-12
MOST_SYMBOL_SNR, MOST_USER_SNR = 2.5, 25.0


class Belief(NamedTuple):
    """A frame's channel law: `CN(0, gain·diag(profile))` in some basis of the antennas."""

    basis: Tensor | None
    """`[..., M, M]`, unitary. None stands for the antennas themselves."""
    profile: Tensor
    """`[..., 1, M]`, with mean 1."""
    gains: Tensor
    """`[G]`: the power gains that a user may have, as ratios."""
    log_shares: Tensor
    """`[..., 1, G]`: the log probability of each gain."""
    ideal: Tensor | None = None
    """bool `[..., 1, 1]`: frames that are taken to have the paper's channel, if that was asked."""

    def rotate(self, values: Tensor) -> Tensor:
        """`[..., M]` from antennas to the basis."""
        return values if self.basis is None else values @ self.basis

    def restore(self, values: Tensor) -> Tensor:
        """`[..., M]` from the basis back to antennas."""
        return values if self.basis is None else values @ self.basis.mH


class Fit(NamedTuple):
    """Each row's posterior if it is a user, given `b = g·h + CN(0, g)`."""

    log_ratio: Tensor
    """`[..., C]`: log-likelihood of a user over that of nobody."""
    shrink: Tensor
    """`E[h]/b`."""
    spread: Tensor
    """`E[(E[h | gain]/b)²]`."""
    strength: Tensor
    """`|b|²`."""
    shares: Tensor
    """`[..., C, G]`: the posterior of its gain."""

    def moments(self, active: Tensor) -> tuple[Tensor, Tensor]:
        """`E[h]/b` and the variance of h, for rows that are users with probability `active`."""
        return mix_with_idle(active, self.shrink, self.spread, self.strength)


class RayleighPrior(nn.Module):
    """Independent antennas and unit gain: the paper's channel. It is the base class of all priors.

    For another fixed mixture of gains, override `start`. For another denoiser, override `forward`.
    To learn the law from each frame, override `adapt`. Parameters train with the stage.

    Example:
        >>> import torch
        >>> from torchfasura.learned import RayleighPrior, UnfoldedRefiner
        >>> class NearAndFar(RayleighPrior):
        ...     def start(self, round):
        ...         gains = round.noise_variance.new_tensor([0.25, 1.75])
        ...         halves = torch.full_like(gains, 0.5)
        ...         return super().start(round)._replace(gains=gains, log_shares=halves.log())
        >>> refiner = UnfoldedRefiner(prior=NearAndFar())
    """

    adaptive: ClassVar[Adaptive] = False
    """The value of a stage's `adaptive` that is short for this prior."""

    def start(self, round: Round) -> Belief:
        """The belief before anything is estimated."""
        one = round.noise_variance.new_ones(1)
        return Belief(None, one, one, 0 * one)

    def given(self, belief: Belief) -> "RayleighPrior":
        """The prior to use on the frames of a belief."""
        return self

    def shortlist(self, round: Round, per_user: int, spare: int) -> Candidates:
        """The indices that a detector should look at, as `strongest_pilots` gives them."""
        return strongest_pilots(round, per_user, spare)

    def pool(self, values: Tensor) -> Tensor:
        """Average over the antennas that are taken to be alike: here, all of them.

        A prior whose `profile` differs by antenna must return `values` as they are.
        """
        return values.mean(-1, keepdim=True)

    def level(self, residual: Tensor, round: Round) -> Tensor:
        """The power `[..., 1, M]` of some rows of a residual, at least the noise's."""
        floor = round.noise_variance.view(*round.noise_variance.shape, 1, 1)
        return torch.maximum(self.pool(power(residual).mean(-2, keepdim=True)), floor)

    def forward(self, belief: Belief, matched: Tensor, precision: Tensor) -> Fit:
        """Each row's posterior, from `b = g·h + CN(0, g)`.

        For a channel of variance v, `E[h] = v·b/(1 + v·g)`, and the log-likelihood ratio is
        `Σ_m v·|b_m|²/(1 + v·g) − log(1 + v·g)`. Both are mixed over the belief's gains.

        Args:
            belief: From `start` or `adapt`.
            matched: Complex `[..., C, M]`: b.
            precision: Real `[..., C or 1, M or 1]`: g.
        """
        strength = self.pool(power(matched))
        antennas = matched.shape[-1]
        if len(belief.gains) == belief.profile.shape[-1] == 1:  # there is no mixture to sum over
            log_ratio, shrink = gaussian_posterior(strength, precision, antennas, belief.gains)
            shrink = shrink.expand_as(strength)
            return Fit(log_ratio, shrink, shrink.square(), strength, torch.ones_like(strength))
        variances = (belief.gains.unsqueeze(-1) * belief.profile).unsqueeze(-3)
        log_ratios, shrinks = gaussian_posterior(
            strength.unsqueeze(-2), precision.unsqueeze(-2), antennas, variances
        )
        joint = log_ratios + belief.log_shares
        shares = joint.softmax(-1)
        weighted = shares.unsqueeze(-1) * shrinks
        spread = (weighted * shrinks).sum(-2)
        return Fit(joint.logsumexp(-1), weighted.sum(-2), spread, strength, shares)

    def adapt(self, belief: Belief, fit: Fit, active: Tensor) -> Belief:
        """The belief after a layer whose rows are users with probability `active [..., C]`."""
        return belief


class AdaptivePrior(RayleighPrior):
    """Estimates the users' gains and the antennas' covariance by expectation-maximisation.

    It works in the eigenbasis of the received covariance, with gains on a grid 3 dB apart.
    """

    adaptive: ClassVar[Adaptive] = True

    def __init__(self) -> None:
        super().__init__()
        self.log_scepticism = nn.Parameter(torch.zeros(1))

    @staticmethod
    def modes(round: Round) -> tuple[Tensor, Tensor]:
        """The received power `[..., M]` in each direction, and the basis `[..., M, M]`.

        Calls `eigh`, which synchronises CUDA.
        """
        return torch.linalg.eigh(round.once(antenna_covariance))

    def start(self, round: Round) -> Belief:
        levels, basis = round.once(self.modes)
        steps = torch.arange(len(GAINS_DB), dtype=levels.dtype, device=levels.device)
        decibels = GAINS_DB.start + GAINS_DB.step * steps
        shares = (-(decibels / 8).square() / 2).log_softmax(-1).expand(*levels.shape[:-1], 1, -1)
        departure, _ = _departure(round, levels.unsqueeze(-2), round.scheme.channel_uses)
        profile = (1 + departure).clamp_min(LEAST_SHARE)
        return Belief(basis, profile / profile.mean(-1, True), 10 ** (decibels / 10), shares)

    def pool(self, values: Tensor) -> Tensor:
        return values

    def level(self, residual: Tensor, round: Round) -> Tensor:
        levels = super().level(residual, round)
        departure, signal = _departure(round, levels, residual.shape[-2])
        return levels.mean(-1, keepdim=True) + departure * signal

    def adapt(self, belief: Belief, fit: Fit, active: Tensor) -> Belief:
        active = active.unsqueeze(-1)
        counts = (active * fit.shares).sum(-2, keepdim=True) + FLAT_USERS / len(belief.gains)
        users = counts.sum(-1, keepdim=True)
        moments = fit.shrink + fit.strength * fit.spread
        shapes = active * (moments / moments.mean(-1, keepdim=True) - 1)
        departure = shapes.sum(-2, keepdim=True) / users
        # Independent antennas also show a spread of eigenvalues, of about M/K in variance.
        chance = self.log_scepticism.exp().to(users.dtype) * moments.shape[-1] / users
        seen = departure.square().mean(-1, keepdim=True)
        trust = seen.square() / (seen.square() + chance.square() / 4)
        return belief._replace(profile=1 + trust * departure, log_shares=(counts / users).log())


def antenna_covariance(round: Round) -> Tensor:
    """`YᴴY/n` `[..., M, M]` of the received samples, with no gradient."""
    received = round.received.detach()
    return received.mH @ received / received.shape[-2]


def _departure(round: Round, levels: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    """How powers `[..., 1, M]` depart from their mean beyond chance, in units of the signal's.

    Few users fill only a few directions even on independent antennas. Taken for correlation, that
    would whiten their own signals away. Also gives the unit.
    """
    mean, shape = levels.mean(-1, keepdim=True) + TINY, (*round.remaining.shape, 1, 1)
    signal = torch.maximum(mean - round.noise_variance.view(shape), LEAST_SHARE * mean)
    departure = (levels - mean) / signal
    users = (round.remaining + round.known.valid.sum(-1)).clamp_min(1).view(shape)
    chance = round.antennas * (1 / users + (mean / signal).square() / rows)
    trust = (1 - chance / (departure.square().mean(-1, keepdim=True) + TINY)).clamp_min(0)
    return trust * departure, signal


def tempered(round: Round) -> Round:
    """The round with enough noise assumed that the users left do not look certain.

    Message passing that believes in a high SNR makes hard decisions in its first layers, and cannot
    undo the wrong ones. The floor follows the users left, so it falls once the strong are decoded.
    """
    scheme, level = round.scheme, power(round.residual).mean((-2, -1))
    users = (round.remaining - round.spare).clamp_min(1)
    gain = (level - round.noise_variance) * scheme.channel_uses / users
    floor = gain * min(scheme.symbol_energy * round.antennas / MOST_SYMBOL_SNR, 1 / MOST_USER_SNR)
    return replace(round, noise_variance=torch.maximum(round.noise_variance, floor))


def prior_odds(round: Round) -> Tensor:
    """Log odds `[..., 1]` that an index is in use."""
    users = round.remaining.clamp_min(1).to(round.noise_variance.dtype)
    return (users / round.scheme.indices).log().unsqueeze(-1)
