"""Two textbook activity detectors, as baselines for a new detector."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchfasura.core.errors import check_integer
from torchfasura.core.modules import format_arguments
from torchfasura.core.tensors import energy, take_rows
from torchfasura.functional import correlate, covariance_ml
from torchfasura.stages.detector import strongest_pilots
from torchfasura.stages.values import Candidates, Round

INITIAL_POWER = 0.2  # The covariance detector's first γ for every pilot. A user's is about 1.
# A pilot with less than this share of its energy outside a span is taken to lie in that span.
RANK_TOLERANCE = 1e-4


class CovarianceDetector(nn.Module):
    """Maximum likelihood for the pilots' powers, after Fengler, Haghighatshoar, Jung and Caire.

    The M columns of the pilot rows R are CN(0, Σ), with `Σ = Σ_k γ_k p_k p_kᴴ + σ²I`. It finds the
    powers γ ≥ 0 that minimise `log det Σ + tr(Σ⁻¹RRᴴ)/M`. Coordinate descent takes one pilot at a
    time. This reaches the same stationary points with all of them at once, by the update of
    `torchfasura.functional.covariance_ml`:

        γ_k ← γ_k·‖p_kᴴΣ⁻¹R‖²/(M·p_kᴴΣ⁻¹p_k)

    Args:
        iterations: Updates of the powers. Each factorises Σ, which is `n_p × n_p`.
        shortlist_per_user: With K users left, it considers the `shortlist_per_user·K + 256`
            strongest pilots.
    """

    extra_repr = format_arguments

    def __init__(self, iterations: int = 12, shortlist_per_user: int = 4) -> None:
        super().__init__()
        check_integer("iterations", iterations, 1, 10_000)
        check_integer("shortlist_per_user", shortlist_per_user, 1, 2**20)
        self.iterations = iterations
        self.shortlist_per_user = shortlist_per_user

    @torch.no_grad()
    def forward(self, round: Round) -> Candidates:
        """One index for each user left, `[..., C]`, in falling order of its power γ."""
        shortlist = strongest_pilots(round, self.shortlist_per_user)
        powers = covariance_ml(
            round.pilots(shortlist),
            round.pilot_residual,
            round.noise_variance,
            iterations=self.iterations,
            initial=INITIAL_POWER,
            valid=shortlist.valid,
        )
        return replace(shortlist, scores=powers).best(round.remaining, round.most_remaining)


class SompDetector(nn.Module):
    """Simultaneous orthogonal matching pursuit (S-OMP), with one step for each user left.

    A step picks the pilot that collects the most energy `‖pᴴR‖²` over all antennas, as in
    `torchfasura.functional.pilot_energy`. R then becomes the residual of a least-squares fit of all
    picks to the pilot rows. After `n_p` steps that residual is zero, and any further candidates
    follow in order of their initial energy.

    Args:
        shortlist_per_user: With K users left, it considers the `shortlist_per_user·K + 256`
            strongest pilots.
    """

    extra_repr = format_arguments

    def __init__(self, shortlist_per_user: int = 4) -> None:
        super().__init__()
        check_integer("shortlist_per_user", shortlist_per_user, 1, 2**20)
        self.shortlist_per_user = shortlist_per_user

    @torch.no_grad()
    def forward(self, round: Round) -> Candidates:
        """One index for each user left, `[..., C]`, scored by minus its place among the picks."""
        shortlist = strongest_pilots(round, self.shortlist_per_user)
        pilots = round.pilots(shortlist)
        received = round.pilot_residual
        count, length = pilots.shape[-2:]
        steps = min(round.most_remaining, count, length)
        matched = correlate(pilots, received)  # pᴴR, which is updated in place of R itself
        basis = pilots.new_zeros(*pilots.shape[:-2], steps, length)
        is_unpicked = shortlist.valid
        ranks = (steps + torch.arange(count, device=pilots.device)).expand_as(is_unpicked)
        for step in range(steps):
            pick = torch.where(is_unpicked, energy(matched), -1).argmax(-1, keepdim=True)
            ranks = ranks.scatter(-1, pick, step)
            is_unpicked = is_unpicked.scatter(-1, pick, False)
            direction = _gram_schmidt_step(take_rows(pilots, pick), basis[..., :step, :])
            basis[..., step : step + 1, :] = direction
            matched -= (pilots @ direction.mH).conj() * correlate(direction, received)
        scores = -ranks.to(shortlist.scores.dtype)
        return replace(shortlist, scores=scores).best(round.remaining, round.most_remaining)


def _gram_schmidt_step(pilot: Tensor, basis: Tensor) -> Tensor:
    """Return the unit vector that `pilot [..., 1, n_p]` adds to an orthonormal basis.

    The `basis [..., N, n_p]` has one vector in each row. The result has the pilot's shape, and is
    zero if the pilot already lies in the span of the basis.
    """
    orthogonal = pilot - (basis @ pilot.mH).mH @ basis
    orthogonal_energy = energy(orthogonal).unsqueeze(-1)
    is_independent = orthogonal_energy > RANK_TOLERANCE * energy(pilot).unsqueeze(-1)
    return orthogonal * torch.where(is_independent, orthogonal_energy.rsqrt(), 0)
