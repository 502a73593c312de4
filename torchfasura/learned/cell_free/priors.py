"""What message passing assumes of a cell-free array: a user has its own gain at each point."""

import copy
import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.limits import MAX_ANTENNAS
from torchfasura.core.modules import copy_with_changes
from torchfasura.core.tensors import power
from torchfasura.learned.amp.priors import Belief, Fit, RayleighPrior
from torchfasura.learned.cell_free.scan import PointScan
from torchfasura.stages import Candidates, Round, strongest_pilots

GAINS_DB = range(-28, 32, 4)
USUAL_DB, SPREAD_DB = -16.0, 14.0  # of the untrained law of the gains
SURE_LINKS = 30.0  # pseudo-links of that law, which keep every gain possible
MOST_PLACES = 4096


class CellFreePrior(RayleighPrior):
    """Each user has an independent gain at each access point, from a grid 4 dB apart.

    The law of the gains starts from a learned one, and follows each frame by
    expectation-maximisation. The points are those of the receiver's `antennas_per_point`. Without
    that, each antenna is one. It knows nothing of the layout.

    Args:
        learned: Whether the law to start from has parameters. Untrained, it is log-normal and wide.
    """

    points = 1  # of the frames for which it was `given`

    def __init__(self, learned: bool = True) -> None:
        super().__init__()
        self.learned, self.log_odds = (
            learned,
            nn.Parameter(torch.zeros(len(GAINS_DB))) if learned else None,
        )

    def start(self, round: Round) -> Belief:
        """Its `profile` has an entry for each point."""
        like, points = round.noise_variance, round.antennas // (round.antennas_per_point or 1)
        shares = self._first_shares(like).expand(*like.shape, 1, -1)
        return Belief(None, like.new_ones(points), 10 ** (_decibels(like) / 10), shares)

    def given(self, belief: Belief) -> RayleighPrior:
        bound = copy.copy(self)
        bound.points = belief.profile.shape[-1]
        return bound

    def shortlist(self, round: Round, per_user: int, spare: int) -> Candidates:
        """By `PointScan`, since a sum of raw energies would hear only the loudest points."""
        each, least = round.antennas_per_point or 1, 2 * (per_user * round.most_remaining + spare)
        pilots = PointScan(round.codebook.pilots, each, round.scheme.pilot_energy, least)
        codebook = copy_with_changes(round.codebook, {"pilots": pilots})
        return strongest_pilots(replace(round, codebook=codebook), per_user, spare)

    def pool(self, values: Tensor) -> Tensor:
        """Average over each point's antennas."""
        return _on_antennas(_by_point(values, self.points), values.shape[-1])

    def forward(self, belief: Belief, matched: Tensor, precision: Tensor) -> Fit:
        """As `RayleighPrior.forward`, with a mixture over the gains at each point.

        The `shares` of the result are averaged over the points.
        """
        antennas, points = matched.shape[-1], belief.profile.shape[-1]
        strength = _by_point(power(matched), points)
        snr = _by_point(precision, points).unsqueeze(-1) * belief.gains
        shrinks = belief.gains / (1 + snr)
        nats = antennas // points * (shrinks * strength.unsqueeze(-1) - snr.log1p())
        log_ratio, shares = self.posterior(belief, nats)
        weighted = shares * shrinks
        moments = weighted.sum(-1), (weighted * shrinks).sum(-1), strength
        shrink, spread, strength = (_on_antennas(each, antennas) for each in moments)
        return Fit(log_ratio, shrink, spread, strength, shares.mean(-2))

    def posterior(self, belief: Belief, nats: Tensor) -> tuple[Tensor, Tensor]:
        """Mix the log-likelihood ratios `nats [..., C, points, G]` of each gain at each point.

        Returns:
            Each row's log-likelihood ratio `[..., C]`, and the posterior `[..., C, points, G]`.
        """
        joint = nats + belief.log_shares.unsqueeze(-2)
        top = joint.detach().amax(-1, keepdim=True)
        likely = (joint - top).clamp_min(-60).exp()  # smaller numbers would slow a CPU down
        total = likely.sum(-1, keepdim=True)
        return (total.log() + top).sum((-2, -1)), likely / total

    def marginal(self, belief: Belief) -> Tensor:
        """`[..., 1, G]`: the log probability of each gain, over all users and points."""
        return belief.log_shares

    def adapt(self, belief: Belief, fit: Fit, active: Tensor) -> Belief:
        links = belief.profile.shape[-1] * (active.unsqueeze(-1) * fit.shares).sum(-2, keepdim=True)
        usual = self.marginal(belief._replace(log_shares=self._first_shares(links)))
        seen = (links + SURE_LINKS * usual.exp()).log().log_softmax(-1)
        return belief._replace(
            log_shares=(belief.log_shares + seen - self.marginal(belief)).log_softmax(-1)
        )

    def _first_shares(self, like: Tensor) -> Tensor:
        classical = -((_decibels(like) - USUAL_DB) / SPREAD_DB).square() / 2
        learned = 0 if self.log_odds is None else self.log_odds.to(like.dtype)
        return (classical + learned).log_softmax(-1).unsqueeze(0)


class SitePrior(CellFreePrior):
    """Learns a map of one site: a user is at one of some places, each with its usual gains.

    Given the place, the gain at a point is log-normal about a learned mean, times the law of
    `CellFreePrior`. Untrained, the places barely differ. `site_loss` trains it.

    Args:
        points: Access points of the site.
        places: How many to learn. Time and memory grow with them.
    """

    def __init__(self, points: int = 49, places: int = 196) -> None:
        super().__init__()
        check_integer("points", points, 1, MAX_ANTENNAS)
        check_integer("places", places, 1, MOST_PLACES)
        self.points, self.places = points, places
        # In units of 10 dB. Each place starts beside a point, and chance parts those of one point.
        beside = torch.arange(places) % points == torch.arange(points).unsqueeze(-1)
        self.means = nn.Parameter(3.0 * beside - 2 + 0.3 * torch.randn(points, places))
        self.log_sharpness = nn.Parameter(torch.tensor(-5.0))

    def start(self, round: Round) -> Belief:
        belief = super().start(round)
        if (found := len(belief.profile)) != self.points:
            raise InputError(
                f"this prior is for a site of {self.points} access points, and the signal has "
                f"{found}: give the receiver its antennas_per_point, or use the preset cell-free"
            )
        return belief

    def posterior(self, belief: Belief, nats: Tensor) -> tuple[Tensor, Tensor]:
        top = nats.detach().amax(-1, keepdim=True)
        likely, laws = (nats - top).clamp_min(-30).exp().transpose(-3, -2), self._laws(belief)
        at_places = likely @ laws.mT  # [..., points, C, places]
        whole = at_places.log().sum(-3)
        shares = likely * ((whole.softmax(-1).clamp_min(1e-12).unsqueeze(-3) / at_places) @ laws)
        log_ratio = whole.logsumexp(-1) - math.log(self.places) + top.sum((-2, -1))
        return log_ratio, shares.transpose(-3, -2)

    def marginal(self, belief: Belief) -> Tensor:
        return self._laws(belief).mean((-3, -2)).log().unsqueeze(-2)

    def _laws(self, belief: Belief) -> Tensor:
        """`[..., points, places, G]`: the probability of each gain."""
        gaps = _decibels(belief.gains) / 10 - self.means.to(belief.gains.dtype).unsqueeze(-1)
        logits = belief.log_shares.unsqueeze(-2) - self.log_sharpness.exp() * gaps.square()
        return logits.log_softmax(-1).clamp_min(-20).exp()


def _decibels(like: Tensor) -> Tensor:
    steps = torch.arange(len(GAINS_DB), dtype=like.dtype, device=like.device)
    return GAINS_DB.start + GAINS_DB.step * steps


def _by_point(values: Tensor, points: int) -> Tensor:
    return values.unflatten(-1, (points, -1)).mean(-1)


def _on_antennas(values: Tensor, antennas: int) -> Tensor:
    return values.repeat_interleave(antennas // values.shape[-1], -1)
