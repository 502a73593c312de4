"""A prior that is the paper's where a frame shows the paper's channel, and adaptive elsewhere."""

import copy
from typing import ClassVar

import torch
from torch import Tensor

from torchfasura.core.errors import InputError
from torchfasura.core.tensors import power
from torchfasura.learned.amp.priors import (
    TINY,
    Adaptive,
    AdaptivePrior,
    Belief,
    Fit,
    RayleighPrior,
    antenna_covariance,
)
from torchfasura.stages import Round

MOST_SPREAD = 1.4  # the users' mean squared gain over their squared mean gain: 2.5 dB if log-normal
MOST_GAIN_ERROR = 0.2
IMPOSSIBLE = -1e30
_RAYLEIGH = RayleighPrior()


def looks_ideal(round: Round) -> Tensor:
    """Whether frames `[...]` show users of unit gain on independent antennas, beyond doubt.

    K such users make the antennas' covariance depart from its mean by M/K, in relative square.
    Unequal gains and correlated antennas both make it depart further.
    """
    samples, antennas = round.received.shape[-2:]
    users = (round.remaining - round.spare + round.known.valid.sum(-1)).clamp_min(1)
    covariance = round.once(antenna_covariance)
    level = covariance.diagonal(dim1=-2, dim2=-1).real.mean(-1)
    signal = (level - round.noise_variance).clamp_min(TINY)
    departure = power(covariance).sum((-2, -1)) / antennas - level.square()
    of_sampling, of_users = antennas * level.square() / samples, antennas * signal.square() / users
    uncertainty = 2 * (of_sampling + of_users) / antennas
    even = departure - of_sampling + uncertainty < MOST_SPREAD * of_users
    return even & ((signal * samples / users - 1).abs() < MOST_GAIN_ERROR)


class SelectivePrior(AdaptivePrior):
    """Chooses for each frame. It has no weights, so it takes those trained with the plain prior."""

    adaptive: ClassVar[Adaptive] = "auto"
    ideal: Tensor | None

    def __init__(self) -> None:
        super().__init__()
        del self.log_scepticism
        self.register_buffer("log_scepticism", torch.zeros(1), persistent=False)

    def start(self, round: Round) -> Belief:
        ideal, all_ideal = round.once(self._judge)
        if all_ideal:
            return _RAYLEIGH.start(round)
        belief = super().start(round)
        assert belief.basis is not None
        identity = torch.eye(round.antennas, dtype=belief.basis.dtype, device=ideal.device)
        unit_gain = IMPOSSIBLE * (belief.gains.log().abs() > 0.1).to(belief.gains.dtype)
        return Belief(
            torch.where(ideal, identity, belief.basis),
            torch.where(ideal, 1, belief.profile),
            belief.gains,
            torch.where(ideal, unit_gain, belief.log_shares),
            ideal,
        )

    def _judge(self, round: Round) -> tuple[Tensor, bool]:
        """Which frames look ideal, `[..., 1, 1]`, and whether all do.

        Reading the latter synchronises CUDA once, and can spare it a third of its calls.
        """
        ideal = looks_ideal(round)[..., None, None]
        return ideal, bool(ideal.all())

    def given(self, belief: Belief) -> RayleighPrior:
        bound = copy.copy(self)
        bound.ideal = belief.ideal
        return bound

    def pool(self, values: Tensor) -> Tensor:
        pooled = _RAYLEIGH.pool(values)
        return pooled if self.ideal is None else torch.where(self.ideal, pooled, values)

    def level(self, residual: Tensor, round: Round) -> Tensor:
        pooled = _RAYLEIGH.level(residual, round)
        if self.ideal is None:
            return pooled
        return torch.where(self.ideal, pooled, super().level(residual, round))

    def adapt(self, belief: Belief, fit: Fit, active: Tensor) -> Belief:
        if self.ideal is None:
            return belief
        adapted = super().adapt(belief, fit, active)
        return belief._replace(
            profile=torch.where(self.ideal, belief.profile, adapted.profile),
            log_shares=torch.where(self.ideal, belief.log_shares, adapted.log_shares),
        )


def prior_for(adaptive: Adaptive, prior: RayleighPrior | None = None) -> RayleighPrior:
    """A stage's `prior`, or else the one that its `adaptive` is short for."""
    kinds = {kind.adaptive: kind for kind in (RayleighPrior, AdaptivePrior, SelectivePrior)}
    if adaptive not in [*kinds]:
        raise InputError(f"adaptive must be true, false or 'auto', got {adaptive!r}")
    if prior is None:
        return kinds[adaptive]()
    if not isinstance(prior, RayleighPrior):
        raise InputError(f"prior must be an object of a subclass of RayleighPrior, got {prior!r}")
    if adaptive and adaptive != prior.adaptive:
        raise InputError("`adaptive` is short for a prior: give one or the other")
    return prior
