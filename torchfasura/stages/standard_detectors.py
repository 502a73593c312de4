"""The textbook detectors of activity, as yardsticks for a new one."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchfasura.core.errors import check_integer
from torchfasura.core.modules import format_arguments
from torchfasura.core.tensors import energy, take_rows
from torchfasura.functional import correlate, covariance_ml
from torchfasura.stages.detector import strongest_pilots
from torchfasura.stages.values import Candidates, Round

FIRST_POWER = 0.2
DEPENDENT = 1e-4  # of a pilot's energy: less than this outside the span is rounding


class CovarianceDetector(nn.Module):
    """Maximum likelihood for the pilots' powers, after Fengler, Haghighatshoar, Jung and Caire.

    The M columns of the pilot rows R are CN(0, Σ), with `Σ = Σ_k γ_k p_k p_kᴴ + σ²I`. It finds the
    powers γ ≥ 0 that minimise `log det Σ + tr(Σ⁻¹RRᴴ)/M`. Coordinate descent takes one pilot at a
    time. This reaches the same stationary points with all of them at once:

        γ_k ← γ_k·‖p_kᴴΣ⁻¹R‖²/(M·p_kᴴΣ⁻¹p_k)

    Args:
        iterations: Each factorises Σ, which is `n_p × n_p`.
        shortlist_per_user: With K users left, it considers the `shortlist_per_user·K + 256`
            strongest pilots.
    """

    extra_repr = format_arguments

    def __init__(self, iterations: int = 12, shortlist_per_user: int = 4) -> None:
        super().__init__()
        check_integer("iterations", iterations, 1, 10_000)
        check_integer("shortlist_per_user", shortlist_per_user, 1, 2**20)
        self.iterations, self.shortlist_per_user = iterations, shortlist_per_user

    @torch.no_grad()
    def forward(self, round: Round) -> Candidates:
        """One index for each user left, `[..., C]`, in falling order of its power γ."""
        found = strongest_pilots(round, self.shortlist_per_user)
        powers = covariance_ml(
            round.pilots(found),
            round.pilot_residual,
            round.noise_variance,
            iterations=self.iterations,
            initial=FIRST_POWER,
            valid=found.valid,
        )
        return replace(found, scores=powers).best(round.remaining, round.most_remaining)


class SompDetector(nn.Module):
    """Simultaneous orthogonal matching pursuit (S-OMP), with one step for each user left.

    A step picks the pilot that collects the most energy `‖pᴴR‖²` over all antennas. R then becomes
    what a least-squares fit of all picks leaves of the pilot rows. After `n_p` steps nothing is
    left, and any further candidates follow in order of their first energy.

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
        found = strongest_pilots(round, self.shortlist_per_user)
        pilots, received, free = round.pilots(found), round.pilot_residual, found.valid
        (count, length), heard = pilots.shape[-2:], correlate(pilots, received)
        steps = min(round.most_remaining, count, length)
        basis = pilots.new_zeros(*pilots.shape[:-2], steps, length)
        places = (steps + torch.arange(count, device=pilots.device)).expand_as(free)
        for step in range(steps):
            pick = torch.where(free, energy(heard), -1).argmax(-1, keepdim=True)
            places, free = places.scatter(-1, pick, step), free.scatter(-1, pick, False)
            basis[..., step : step + 1, :] = new = _outside(
                take_rows(pilots, pick), basis[..., :step, :]
            )
            heard -= (pilots @ new.mH).conj() * correlate(new, received)
        scores = -places.to(found.scores.dtype)
        return replace(found, scores=scores).best(round.remaining, round.most_remaining)


def _outside(pilot: Tensor, basis: Tensor) -> Tensor:
    """The direction `[..., 1, n_p]` that a pilot adds to orthonormal rows, or zero if none."""
    part = pilot - (basis @ pilot.mH).mH @ basis
    left = energy(part).unsqueeze(-1)
    return part * torch.where(left > DEPENDENT * energy(pilot).unsqueeze(-1), left.rsqrt(), 0)
