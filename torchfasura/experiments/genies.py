"""Genie-aided stages, which are told the truth. They show what a perfect stage would gain."""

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
        """Store the true messages and channels of the batch that is about to be decoded."""
        self._truth = Truth.of(frames)

    @property
    def truth(self) -> Truth:
        """The true messages and channels that `reveal` was last given."""
        if self._truth is None:
            raise InputError(
                f"{type(self).__name__} needs the truth, so it runs only in simulations"
            )
        return self._truth


class GenieDetector(Genie):
    """A detector that returns the true indices of the users not yet decoded."""

    def forward(self, round: Round) -> Candidates:
        truth = self.truth.seen_in(round)
        indices = round.codebook.indices_of(truth.messages)
        undecoded = truth.waiting(round)
        same_index = (indices.unsqueeze(-1) == indices.unsqueeze(-2)) & undecoded.unsqueeze(-2)
        candidates = Candidates(
            indices, undecoded & ~same_index.tril(-1).any(-1), undecoded.float()
        )
        return candidates.best(round.remaining, round.most_remaining)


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
    """A refiner that works like NOPICE, but with the true symbols as its temporary decisions.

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
