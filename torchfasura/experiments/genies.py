"""Stages that are told the truth. They show what a perfect stage could gain, and nothing else."""

import torch
from torch import Tensor, nn

from torchfasura.channel import Frame
from torchfasura.core.errors import InputError
from torchfasura.metrics import Truth
from torchfasura.stages import Candidates, Channels, Decoder, Refined, Round, SymbolEstimator
from torchfasura.stages.channel_estimator import lmmse_channels


class Genie(nn.Module):
    """A stage to which the simulator reveals each batch of frames before it is decoded."""

    _truth: Truth | None = None

    def reveal(self, frames: list[Frame]) -> None:
        """Hand over the truth of the next batch."""
        self._truth = Truth.of(frames)

    @property
    def truth(self) -> Truth:
        """What was last revealed."""
        if self._truth is None:
            raise InputError(
                f"{type(self).__name__} needs the truth, so it runs only in simulations"
            )
        return self._truth


class GenieDetector(Genie):
    """Returns the true indices of the users not yet decoded."""

    def forward(self, round: Round) -> Candidates:
        truth = self.truth.seen_in(round)
        indices, waiting = round.codebook.indices_of(truth.messages), truth.waiting(round)
        shared = (indices.unsqueeze(-1) == indices.unsqueeze(-2)) & waiting.unsqueeze(-2)
        everyone = Candidates(indices, waiting & ~shared.tril(-1).any(-1), waiting.float())
        return everyone.best(round.remaining, round.most_remaining)


class GenieChannels(Genie):
    """A refiner that estimates the symbols from the true channels."""

    def forward(
        self,
        round: Round,
        candidates: Candidates,
        channels: Channels,
        llrs: Tensor,
        symbol_estimator: SymbolEstimator,
        decoder: Decoder,
    ) -> Refined:
        means = self.truth.seen_in(round).aligned_with(round, candidates).channels
        channels = Channels(means, torch.zeros_like(channels.variances))
        return Refined(candidates, channels, symbol_estimator(round, candidates, channels))


class GenieSymbols(Genie):
    """NOPICE with every temporary decision right.

    Its channel estimates fit the noise along the true word, which favours that word a little.
    """

    def forward(
        self,
        round: Round,
        candidates: Candidates,
        channels: Channels,
        llrs: Tensor,
        symbol_estimator: SymbolEstimator,
        decoder: Decoder,
    ) -> Refined:
        matched = self.truth.seen_in(round).aligned_with(round, candidates)
        signals = round.codebook.signals(candidates.indices, matched.symbols)
        channels = lmmse_channels(
            signals, matched.active, 1.0, round.residual, round.noise_variance
        )
        return Refined(candidates, channels, symbol_estimator(round, candidates, channels))
