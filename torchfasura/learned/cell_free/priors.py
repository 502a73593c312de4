"""Priors for a cell-free array, in which a user has its own power gain at each access point.

A *link* is one user and one point. G is the number of gains that a link may have.
"""

import copy
import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.limits import MAX_ANTENNAS
from torchfasura.core.modules import copy_with_changes
from torchfasura.core.tensors import power
from torchfasura.functional.amp import gaussian_posterior
from torchfasura.learned.amp.priors import Belief, Fit, RayleighPrior
from torchfasura.learned.cell_free.scan import PointScan
from torchfasura.stages import Candidates, Round, strongest_pilots

GAINS_DB = range(-28, 32, 4)  # The power gains that a link may have, in dB.
MEAN_GAIN_DB = -16.0  # The mean of the untrained, log-normal distribution of the gains, in dB.
GAIN_SPREAD_DB = 14.0  # The standard deviation of the untrained distribution of the gains, in dB.
# Links from the starting distribution that are added to a frame's own, to keep each gain possible.
PSEUDO_LINKS = 30.0
MAX_PLACES = 4096  # The most places that a `SitePrior` may learn.


class CellFreePrior(RayleighPrior):
    """Each user has an independent gain at each access point, from a grid 4 dB apart.

    The distribution of the gains starts from a learned one, and follows each frame by
    expectation-maximisation. The receiver's `antennas_per_point` groups the antennas into points.
    Without that, each antenna is a point. The prior knows nothing of the layout.

    Args:
        learned: Whether the starting distribution has parameters. Untrained, it is log-normal and
            wide.
    """

    points = 1
    """The number of access points, on the copy that `given` returns."""

    def __init__(self, learned: bool = True) -> None:
        super().__init__()
        self.learned = learned
        self.log_odds = nn.Parameter(torch.zeros(len(GAINS_DB))) if learned else None

    def start(self, round: Round) -> Belief:
        """Return a belief with the starting distribution, and a `profile` of ones `[points]`."""
        like = round.noise_variance
        points = round.antennas // (round.antennas_per_point or 1)
        log_shares = self._starting_log_shares(like).expand(*like.shape, 1, -1)
        return Belief(None, like.new_ones(points), 10 ** (_gain_grid_db(like) / 10), log_shares)

    def given(self, belief: Belief) -> RayleighPrior:
        """Return a shallow copy of this prior that knows the number of points in `belief`."""
        prior = copy.copy(self)
        prior.points = belief.profile.shape[-1]
        return prior

    def shortlist(self, round: Round, per_user: int, spare: int) -> Candidates:
        """Return the `per_user·K + spare` indices that score highest in a `PointScan`.

        A plain sum of energies would find only the users near the points with the most power.
        """
        pilots = PointScan(
            round.codebook.pilots,
            antennas_per_point=round.antennas_per_point or 1,
            energy=round.scheme.pilot_energy,
            least=2 * (per_user * round.most_remaining + spare),
        )
        codebook = copy_with_changes(round.codebook, {"pilots": pilots})
        return strongest_pilots(replace(round, codebook=codebook), per_user, spare)

    def pool(self, values: Tensor) -> Tensor:
        """Replace `values [..., M]` by their mean over each point's antennas, keeping the shape."""
        return _repeat_per_antenna(_mean_per_point(values, self.points), values.shape[-1])

    def forward(self, belief: Belief, matched: Tensor, precision: Tensor) -> Fit:
        """Return each row's posterior, with a separate mixture over the gains at each point.

        The arguments are those of `RayleighPrior.forward`, with a `precision` for each antenna. The
        `shares` of the result are averaged over the points.
        """
        antennas = matched.shape[-1]
        points = belief.profile.shape[-1]
        strength = _mean_per_point(power(matched), points)
        # The two new axes are for the gains, and for a point's antennas, which are all alike.
        log_ratios, shrinks = gaussian_posterior(
            strength[..., None, None],
            _mean_per_point(precision, points)[..., None, None],
            antennas // points,
            belief.gains.unsqueeze(-1),
        )
        shrinks = shrinks.squeeze(-1)
        log_ratio, shares = self.posterior(belief, log_ratios)
        weighted_shrinks = shares * shrinks
        shrink = weighted_shrinks.sum(-1)
        spread = (weighted_shrinks * shrinks).sum(-1)
        return Fit(
            log_ratio=log_ratio,
            shrink=_repeat_per_antenna(shrink, antennas),
            spread=_repeat_per_antenna(spread, antennas),
            strength=_repeat_per_antenna(strength, antennas),
            shares=shares.mean(-2),
        )

    def posterior(self, belief: Belief, nats: Tensor) -> tuple[Tensor, Tensor]:
        """Mix the log-likelihood ratios `nats [..., C, points, G]` of each gain at each point.

        Returns:
            Each row's log-likelihood ratio `[..., C]` of a user against none, and the posterior
            probability `[..., C, points, G]` of each gain at each point.
        """
        log_joint = nats + belief.log_shares.unsqueeze(-2)
        peak = log_joint.detach().amax(-1, keepdim=True)
        joint = (log_joint - peak).clamp_min(-60).exp()  # Smaller numbers would slow a CPU down.
        total = joint.sum(-1, keepdim=True)
        return (total.log() + peak).sum((-2, -1)), joint / total

    def marginal(self, belief: Belief) -> Tensor:
        """Return the log probability `[..., 1, G]` of each gain, over all users and points."""
        return belief.log_shares

    def adapt(self, belief: Belief, fit: Fit, active: Tensor) -> Belief:
        """Move the belief's `marginal` towards the histogram of the links' posterior gains."""
        points = belief.profile.shape[-1]
        link_counts = points * (active.unsqueeze(-1) * fit.shares).sum(-2, keepdim=True)
        starting = self.marginal(belief._replace(log_shares=self._starting_log_shares(link_counts)))
        log_histogram = (link_counts + PSEUDO_LINKS * starting.exp()).log().log_softmax(-1)
        log_shares = belief.log_shares + log_histogram - self.marginal(belief)
        return belief._replace(log_shares=log_shares.log_softmax(-1))

    def _starting_log_shares(self, like: Tensor) -> Tensor:
        """Return each gain's log probability `[1, G]` before adapting, in the dtype of `like`."""
        log_normal = -((_gain_grid_db(like) - MEAN_GAIN_DB) / GAIN_SPREAD_DB).square() / 2
        correction = 0 if self.log_odds is None else self.log_odds.to(like.dtype)
        return (log_normal + correction).log_softmax(-1).unsqueeze(0)


class SitePrior(CellFreePrior):
    """Learns a map of one site: a user is at one of some places, each with its usual gains.

    Given the place, the gain at a point is log-normal about a learned mean, times the distribution
    of `CellFreePrior`. Untrained, the places barely differ. `site_loss` trains the map.

    Args:
        points: The number of access points of the site.
        places: The number of places to learn. Time and memory grow with it.
    """

    def __init__(self, points: int = 49, places: int = 196) -> None:
        super().__init__()
        check_integer("points", points, 1, MAX_ANTENNAS)
        check_integer("places", places, 1, MAX_PLACES)
        self.points = points
        self.places = places
        # The means are in units of 10 dB. Each place starts beside one point, and random numbers
        # set apart the places that share a point.
        is_beside = torch.arange(places) % points == torch.arange(points).unsqueeze(-1)
        self.means = nn.Parameter(3.0 * is_beside - 2 + 0.3 * torch.randn(points, places))
        self.log_sharpness = nn.Parameter(torch.tensor(-5.0))

    def start(self, round: Round) -> Belief:
        """Return `CellFreePrior`'s belief, after checking that the signal has the site's points."""
        belief = super().start(round)
        points = len(belief.profile)
        if points != self.points:
            raise InputError(
                f"this prior is for a site of {self.points} access points, and the signal has "
                f"{points}: give the receiver its antennas_per_point, or use the preset cell-free"
            )
        return belief

    def posterior(self, belief: Belief, nats: Tensor) -> tuple[Tensor, Tensor]:
        """Mix `nats [..., C, points, G]` over the gains, and over the equally likely places.

        The results are those of `CellFreePrior.posterior`.
        """
        peak = nats.detach().amax(-1, keepdim=True)
        likelihoods = (nats - peak).clamp_min(-30).exp().transpose(-3, -2)  # [..., points, C, G]
        probabilities = self._gain_probabilities(belief)
        by_point = likelihoods @ probabilities.mT  # [..., points, C, places]
        log_by_place = by_point.log().sum(-3)  # [..., C, places]
        place_posterior = log_by_place.softmax(-1).clamp_min(1e-12)
        shares = likelihoods * ((place_posterior.unsqueeze(-3) / by_point) @ probabilities)
        log_ratio = log_by_place.logsumexp(-1) - math.log(self.places) + peak.sum((-2, -1))
        return log_ratio, shares.transpose(-3, -2)

    def marginal(self, belief: Belief) -> Tensor:
        """Return the log probability `[..., 1, G]` of each gain, over all points and places."""
        return self._gain_probabilities(belief).mean((-3, -2)).log().unsqueeze(-2)

    def _gain_probabilities(self, belief: Belief) -> Tensor:
        """Return each gain's probability at each point and place, `[..., points, places, G]`."""
        gaps = _gain_grid_db(belief.gains) / 10 - self.means.to(belief.gains.dtype).unsqueeze(-1)
        logits = belief.log_shares.unsqueeze(-2) - self.log_sharpness.exp() * gaps.square()
        return logits.log_softmax(-1).clamp_min(-20).exp()


def _gain_grid_db(like: Tensor) -> Tensor:
    """Return `GAINS_DB` as a tensor `[G]`, with the dtype and the device of `like`."""
    steps = torch.arange(len(GAINS_DB), dtype=like.dtype, device=like.device)
    return GAINS_DB.start + GAINS_DB.step * steps


def _mean_per_point(values: Tensor, points: int) -> Tensor:
    """Average `values [..., M]` over each access point's antennas, giving `[..., points]`."""
    return values.unflatten(-1, (points, -1)).mean(-1)


def _repeat_per_antenna(values: Tensor, antennas: int) -> Tensor:
    """Repeat `values [..., points]` for each access point's antennas, giving `[..., antennas]`."""
    return values.repeat_interleave(antennas // values.shape[-1], -1)
