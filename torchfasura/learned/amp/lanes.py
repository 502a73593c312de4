"""The power of the data residual, which under spatial coupling differs from lane to lane."""

import torch
from torch import Tensor

from torchfasura.core.tensors import lookup, power
from torchfasura.learned.amp.priors import RayleighPrior
from torchfasura.stages import Round


class Lanes:
    """One lane, which every user fills. Values by lane are `[..., lanes, M or 1]`."""

    def level(self, prior: RayleighPrior, data: Tensor, round: Round) -> Tensor:
        """The power of data samples, by lane."""
        return prior.level(data, round)

    def on_samples(self, values: Tensor) -> Tensor:
        """Values by lane, to multiply data samples with."""
        return values

    def met(self, level: Tensor, rows: int) -> Tensor:
        """The power that each of the last `rows` users meets: the harmonic mean over its lanes."""
        return level

    def crowd(self, values: Tensor) -> Tensor:
        """Sum values `[..., rows, M or 1]` of the last users, by how densely each fills a lane."""
        return values.sum(-2, keepdim=True)


class CoupledLanes(Lanes):
    """A lane for each chip of a symbol. The users are the decoded ones, and then `indices`."""

    def __init__(self, round: Round, indices: Tensor) -> None:
        codebook, self.symbols = round.codebook, round.scheme.symbols
        everyone = torch.cat([codebook.indices_of(round.known.messages), indices], -1)
        used = power(lookup(codebook.sequences, codebook.choices(everyone)[..., 0])) > 0
        self.shares = (used / used.sum(-1, keepdim=True)).to(round.noise_variance.dtype)

    def level(self, prior: RayleighPrior, data: Tensor, round: Round) -> Tensor:
        lanes = data.unflatten(-2, (self.symbols, -1)).unbind(-2)
        return torch.cat([prior.level(lane, round) for lane in lanes], -2)

    def on_samples(self, values: Tensor) -> Tensor:
        return values.tile(self.symbols, 1)

    def met(self, level: Tensor, rows: int) -> Tensor:
        by_lane = level.expand(*level.shape[:-2], self.shares.shape[-1], -1)
        return (self._of(rows) @ by_lane.reciprocal()).reciprocal()

    def crowd(self, values: Tensor) -> Tensor:
        return self.shares.shape[-1] * self._of(values.shape[-2]).mT @ values

    def _of(self, rows: int) -> Tensor:
        return self.shares[..., self.shares.shape[-2] - rows :, :]


def lanes_of(round: Round, indices: Tensor) -> Lanes:
    """The lanes of a round's scheme, for a pool of candidates."""
    return Lanes() if round.scheme.lanes == 1 else CoupledLanes(round, indices)
