"""The truth of simulated frames beside a receiver's candidates, for losses and diagnosis."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchfasura.channel import Frame
from torchfasura.core.tensors import energy, equal_rows, parts_of, take
from torchfasura.scheme import symbols_of
from torchfasura.stages import Candidates, Round


class MatchedTruth(NamedTuple):
    """The undecoded user behind each candidate, or zeros. Of two on one index it is the first."""

    active: Tensor
    """bool `[..., C]`."""
    alone: Tensor
    """bool `[..., C]`: active, with no other undecoded user on its index."""
    messages: Tensor
    channels: Tensor
    symbols: Tensor

    @property
    def bits(self) -> Tensor:
        """The coded bits as sent, real `[..., C, n_c]`."""
        return (parts_of(self.symbols) < 0).to(self.symbols.real.dtype)

    def channel_error(self, means: Tensor) -> Tensor:
        """NMSE of channel estimates `[..., C, M]`, over the users who are alone."""
        scale = (energy(self.channels) * self.alone).sum().clamp_min(1e-12)
        return (energy(means - self.channels) * self.alone).sum() / scale

    def symbol_error(self, llrs: Tensor) -> Tensor:
        """MSE of the soft symbols that `llrs [..., C, n_c]` give, over the users who are alone."""
        errors = energy(symbols_of((llrs / 2).tanh()) - self.symbols) / self.symbols.shape[-1]
        return (errors * self.alone).sum() / self.alone.sum().clamp_min(1)


class Truth(NamedTuple):
    """A batch's users, `[frames, K, ...]`, padded where frames hold fewer."""

    messages: Tensor
    channels: Tensor
    present: Tensor

    @classmethod
    def of(cls, frames: list[Frame]) -> "Truth":
        """Stack the truth of some frames."""
        messages = [frame.messages for frame in frames]
        present = [rows.new_ones(len(rows), dtype=torch.bool) for rows in messages]
        parts = messages, [frame.channels for frame in frames], present
        return cls(*(pad_sequence(part, batch_first=True) for part in parts))

    def waiting(self, round: Round) -> Tensor:
        """Which users are not yet decoded, `[frames, K]`."""
        known = round.known
        decoded = (equal_rows(self.messages, known.messages) & known.valid.unsqueeze(-2)).any(-1)
        return self.present & ~decoded

    def matches(self, round: Round, candidates: Candidates) -> Tensor:
        """Which valid candidate has which undecoded user's index, `[frames, C, K]`."""
        indices = round.codebook.indices_of(self.messages).masked_fill(~self.waiting(round), -1)
        same = candidates.indices.unsqueeze(-1) == indices.unsqueeze(-2)
        return same & candidates.valid.unsqueeze(-1)

    def recall(self, round: Round, candidates: Candidates) -> Tensor:
        """The share of undecoded users whose index is among the candidates."""
        waiting = self.waiting(round).sum()
        missed = waiting - self.matches(round, candidates).any(-2).sum()
        return 1 - missed / waiting.clamp_min(1)

    def aligned_with(self, round: Round, candidates: Candidates) -> MatchedTruth:
        """Line the users up with the candidates."""
        matches = self.matches(round, candidates)
        sharers, picks = matches.sum(-1), matches.to(torch.uint8).argmax(-1)
        active, messages = (sharers > 0).unsqueeze(-1), take(self.messages, picks)
        symbols = round.codebook.symbols(messages).to(round.received.dtype)
        channels = take(self.channels, picks).to(round.received.dtype)
        return MatchedTruth(
            sharers > 0, sharers == 1, messages * active, channels * active, symbols * active
        )
