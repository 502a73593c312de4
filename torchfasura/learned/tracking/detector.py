"""Detecting pilots whose phase ramps are not known."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from torchfasura.core.tensors import power
from torchfasura.learned.amp.detector import UnfoldedDetector
from torchfasura.learned.amp.priors import RayleighPrior
from torchfasura.learned.amp.selective_prior import Adaptive
from torchfasura.learned.tracking.ramps import Cycles, Ramps, Tracks
from torchfasura.scheme import Pilots
from torchfasura.scheme.grid import GridLike
from torchfasura.stages import Candidates, Round
from torchfasura.stages.detector import LONG_LIST_SHARE

COARSE, FINE = 1 / 2, 1 / 3  # cycles between hypotheses: for all pilots, and for promising ones
LEAST_PROMISING = 1024


class RampedPilots(Pilots):
    """A codebook's pilots in one round, each with the ramps that suit some samples best."""

    def __init__(self, round: Round, ramps: Ramps, samples: Tensor) -> None:
        ramps.grid.check_fits(round.scheme.channel_uses)
        plain = round.codebook.pilots
        super().__init__(plain.count, plain.length)
        self.plain, self.ramps, self.energy = plain, ramps, round.scheme.pilot_energy
        self.samples, self.noise = samples.detach()[..., : self.length, :], round.noise_variance
        self.promising: Tensor | None = None

    def forward(self, indices: Tensor) -> Tensor:
        return self.plain(indices) * self.ramps(self.shapes(indices), self.length)

    def shapes(self, indices: Tensor) -> Tensor:
        """`[..., C, 5]`: the mean of the hypotheses, by how well each explains the samples."""
        level = torch.maximum(power(self.samples).mean((-2, -1)), self.noise)[..., None, None]
        nats = self._scan(self.samples, FINE, indices) / (level * (level + self.energy))
        return nats.softmax(-2).mT @ self.ramps.hypotheses(FINE, self.samples)

    def scan(self, received: Tensor, among: Tensor | None = None) -> Tensor:
        if among is not None:
            return self._scan(received, FINE, among).amax(-2)
        if self.promising is None or self.promising.shape[:-1] != received.shape[:-2]:
            count = min(max(self.count // LONG_LIST_SHARE, LEAST_PROMISING), self.count)
            self.promising = self._scan(received, COARSE, None, 0).amax(-2).topk(count).indices
        energies = received.real.new_zeros(*received.shape[:-2], self.count)
        return energies.scatter(-1, self.promising, self.screen(received, 0, self.promising))

    def screen(self, received: Tensor, strongest: int, among: Tensor | None = None) -> Tensor:
        """None is made exact: the distance between hypotheses costs more than rounding does."""
        if among is None:
            return super().screen(received, strongest)
        return self._scan(received, FINE, among, 0).amax(-2)

    def _scan(
        self, received: Tensor, spacing: float, among: Tensor | None, strongest: int | None = None
    ) -> Tensor:
        """`[..., H, N]`: the energies under each hypothesis, of which the `strongest` are exact."""
        turns = self.ramps(self.ramps.hypotheses(spacing, received), self.length)
        straightened = received.detach().unsqueeze(-3) * turns.conj().unsqueeze(-1)
        if among is not None:
            among = among.unsqueeze(-2).expand(*among.shape[:-1], len(turns), -1)
        if strongest is None:
            return self.plain.scan(straightened, among)
        return self.plain.screen(straightened, strongest, among)


def unexplained(round: Round) -> Tensor:
    """Where to look for new users, `[..., n, M]`: the refiner's leftover, or else the residual."""
    leftover = round.last.refined.leftover if round.last else None
    return round.residual if leftover is None else leftover


class TrackingDetector(Tracks, UnfoldedDetector):
    """`UnfoldedDetector` for users with timing and carrier offsets on an OFDM grid.

    It scans the pilots under a set of trial offsets. Each shortlisted pilot then enters the layers
    with the phase ramps that fit it. It takes the weights of an `UnfoldedDetector`.

    Args:
        layers: Iterations, each of two products with the shortlist's pilots.
        adaptive: Estimate the users' gains and the antennas' covariance, too. With `auto`, do so
            only in frames that do not show the paper's channel.
        grid: A `ResourceGrid`, or a mapping of its fields. By default 32 subcarriers by 100
            symbols.
        offset_cycles: The largest timing and carrier offset either way, in cycles over the grid.
            One number serves both.
        prior: A `RayleighPrior` or an object of a subclass, in place of `adaptive`.
    """

    def __init__(
        self,
        layers: int = 8,
        adaptive: Adaptive = "auto",
        grid: GridLike = None,
        offset_cycles: Cycles = 0.5,
        *,
        prior: RayleighPrior | None = None,
    ) -> None:
        super().__init__(layers, False if prior and adaptive == "auto" else adaptive, prior=prior)
        self.ramps = Ramps(grid, offset_cycles)

    def forward(self, round: Round) -> Candidates:
        """As `UnfoldedDetector.forward`. The offsets that it tried are not returned."""
        codebook = copy.copy(round.codebook)
        pilots = RampedPilots(round, self.ramps, unexplained(round))
        vars(codebook)["_modules"] = codebook._modules | {"pilots": pilots}
        return super().forward(replace(round, codebook=codebook))
