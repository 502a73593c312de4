"""Scanning the pilots on a cell-free array."""

import torch
from torch import Tensor, nn

from torchfasura.core.tensors import power
from torchfasura.functional import correlate
from torchfasura.scheme import Pilots

PILOTS_PER_RESCORED = 4  # The pilots of the book for each one that is scored point by point.
MIN_RESCORED = 4096  # The fewest pilots that are scored point by point.
PILOTS_PER_PIECE = 2048  # The pilots that are scored at a time, which bounds the memory.
SCORE_SLOPE = 0.8  # The nats that a point scores for each unit of energy above its mean.
SCORE_THRESHOLD = 2.9  # The nats below which a point adds little to a pilot's score.


class PointScan(Pilots):
    """A codebook's pilots, whose `scan` scores each by the access points at which it stands out.

    A point whose antennas collect the energy e, in units of their own power, adds
    `softplus(0.8·e − 0.8·antennas − 2.9)`. A scan of the whole book first sums the energies over
    all antennas, which is cheaper, and gives zero to the pilots that this first pass drops.

    Args:
        plain: The codebook's pilots.
        antennas_per_point: The antennas of each access point.
        energy: The energy of one pilot.
        least: The fewest pilots that the first pass may keep.
    """

    def __init__(self, plain: Pilots, antennas_per_point: int, energy: float, least: int) -> None:
        super().__init__(plain.count, plain.length)
        self.plain = plain
        self.antennas_per_point = antennas_per_point
        self.energy = energy
        self.kept = min(max(plain.count // PILOTS_PER_RESCORED, MIN_RESCORED, least), plain.count)

    def forward(self, indices: Tensor) -> Tensor:
        return self.plain(indices)

    def scan(self, received: Tensor, among: Tensor | None = None) -> Tensor:
        """Return the scores `[..., N]` of the pilots `among [..., N]`, or by default of all."""
        antenna_powers = power(received).mean(-2, keepdim=True).clamp_min(1e-30)
        normalised = received * (self.energy * antenna_powers).rsqrt()
        if among is not None:
            pieces = among.split(PILOTS_PER_PIECE, -1)
            return torch.cat([self._score_by_point(normalised, piece) for piece in pieces], -1)
        energies = self.plain.screen(normalised, 0)
        strongest = energies.topk(self.kept).indices
        return torch.zeros_like(energies).scatter(-1, strongest, self.scan(received, strongest))

    def _score_by_point(self, normalised: Tensor, indices: Tensor) -> Tensor:
        """Return the scores `[..., N]` of the pilots `indices [..., N]`, summed over the points.

        `normalised [..., n_p, M]` is scaled so that an idle pilot collects a mean energy of 1 at
        each antenna.
        """
        energies = power(correlate(self.plain(indices).to(normalised.dtype), normalised))
        excess = (energies - 1).unflatten(-1, (-1, self.antennas_per_point)).sum(-1)
        return nn.functional.softplus(SCORE_SLOPE * excess - SCORE_THRESHOLD).sum(-1)
