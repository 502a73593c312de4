"""The power of the data residual, which under spatial coupling differs from lane to lane.

In a spatially coupled scheme, chip l of all symbols forms *lane* l, and each user transmits in only
some of the lanes. The paper's scheme has a single lane. Values by lane are `[..., lanes, M or 1]`.
"""

import torch
from torch import Tensor

from torchfasura._compat import renamed_attributes
from torchfasura.core.tensors import lookup, power
from torchfasura.learned.amp.priors import RayleighPrior
from torchfasura.stages import Round


@renamed_attributes(
    level="measure_power",
    on_samples="expand_to_samples",
    met="effective_power",
    crowd="sum_per_lane",
)
class Lanes:
    """Converts between values by lane, by sample and by user, for a scheme with a single lane.

    The users are the decoded ones and then the candidates. A method that is given fewer rows than
    that takes them to be the last users, which are the candidates.
    """

    def measure_power(self, prior: RayleighPrior, data: Tensor, round: Round) -> Tensor:
        """Return the power of `data [..., T·L, M]` in each lane, as `prior.level` measures it."""
        return prior.level(data, round)

    def expand_to_samples(self, values: Tensor) -> Tensor:
        """Repeat values by lane, so that they broadcast to the data samples `[..., T·L, M]`."""
        return values

    def effective_power(self, level: Tensor, rows: int) -> Tensor:
        """Return the power of the noise and interference that each of the last `rows` users sees.

        That is the harmonic mean of the powers `level [..., lanes, M or 1]` over the user's lanes.
        The result is `[..., rows or 1, M or 1]`.
        """
        return level

    def sum_per_lane(self, values: Tensor) -> Tensor:
        """Sum the last users' `values [..., rows, M or 1]` in each lane, to values by lane.

        A user's weight is its power in the lane, over its mean power in all lanes.
        """
        return values.sum(-2, keepdim=True)


class CoupledLanes(Lanes):
    """`Lanes` for a spatially coupled scheme, which has a lane for each chip of a symbol.

    Args:
        round: Gives the codebook and the decoded users.
        indices: int64 `[..., C]`: the candidates' codebook indices.

    Attributes:
        shares: `[..., D + C, L]`: the share of each user's data energy that lies in each lane.
    """

    def __init__(self, round: Round, indices: Tensor) -> None:
        codebook = round.codebook
        self.symbols = round.scheme.symbols
        all_indices = torch.cat([codebook.indices_of(round.known.messages), indices], -1)
        # All of a user's sequences use the same lanes, so the first symbol's sequence shows them.
        is_used = power(lookup(codebook.sequences, codebook.choices(all_indices)[..., 0])) > 0
        self.shares = (is_used / is_used.sum(-1, keepdim=True)).to(round.noise_variance.dtype)

    def measure_power(self, prior: RayleighPrior, data: Tensor, round: Round) -> Tensor:
        lanes = data.unflatten(-2, (self.symbols, -1)).unbind(-2)
        return torch.cat([prior.level(lane, round) for lane in lanes], -2)

    def expand_to_samples(self, values: Tensor) -> Tensor:
        return values.tile(self.symbols, 1)

    def effective_power(self, level: Tensor, rows: int) -> Tensor:
        by_lane = level.expand(*level.shape[:-2], self.shares.shape[-1], -1)
        return (self._last_shares(rows) @ by_lane.reciprocal()).reciprocal()

    def sum_per_lane(self, values: Tensor) -> Tensor:
        return self.shares.shape[-1] * self._last_shares(values.shape[-2]).mT @ values

    def _last_shares(self, rows: int) -> Tensor:
        """Return the `shares` of the last `rows` users, `[..., rows, L]`."""
        return self.shares[..., self.shares.shape[-2] - rows :, :]


def build_lanes(round: Round, indices: Tensor) -> Lanes:
    """Build the `Lanes` that suit a round's scheme, for the candidates `indices [..., C]`."""
    return Lanes() if round.scheme.lanes == 1 else CoupledLanes(round, indices)
