"""The values that pass between stages.

`...` stands for the frames of a batch, C for candidates and D for decoded users. Frames differ in
how many they have, so rows are padded and a mask says which count. A `memory` field is the
stage's own, and comes back next round in `Round.last`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchfasura.codebook import Codebook
from torchfasura.scheme import Scheme
from torchfasura.tensors import negated

NOISE_FLOOR = 1e-4  # of a user's unit energy: keeps float32 solves sound when there is no noise


@dataclass(frozen=True)
class Candidates:
    """Indices that may be in use."""

    indices: Tensor
    """int64 `[..., C]`."""
    valid: Tensor
    """bool `[..., C]`."""
    scores: Tensor
    """Real `[..., C]`, higher for likelier. A detector to be trained gives logits of activity."""
    shortlist: "Candidates | None" = None
    """Everything the detector scored. Training learns from this if it is there."""
    memory: Any = None

    def best(self, counts: Tensor, most: int) -> "Candidates":
        """The `counts [...]` valid candidates that score highest, in rows padded to `most`."""
        ranking = torch.where(self.valid, self.scores, -torch.inf)
        picks = ranking.topk(min(most, ranking.shape[-1])).indices
        wanted = torch.arange(picks.shape[-1], device=picks.device) < counts.unsqueeze(-1)
        valid = self.valid.gather(-1, picks) & wanted
        indices, scores = self.indices.gather(-1, picks), self.scores.gather(-1, picks)
        return Candidates(indices, valid, scores, self, self.memory)


@dataclass(frozen=True)
class Channels:
    """The candidates' estimated channels, zero where a candidate is not valid."""

    means: Tensor
    """Complex `[..., C, M]`."""
    variances: Tensor
    """Real `[..., C]`: mean squared error at each antenna."""


@dataclass(frozen=True)
class Words:
    """Each candidate's likeliest word: one that passes the CRC, if its list holds any."""

    messages: Tensor
    """uint8 `[..., C, B]`."""
    passed: Tensor
    """bool `[..., C]`: whether to accept it."""
    symbols: Tensor
    """Complex `[..., C, T]`: its QPSK symbols."""
    means: Tensor
    """Complex `[..., C, T]`: the symbols of the whole list, averaged by likelihood."""
    evidence: Tensor
    """Real `[..., C]`: its log-likelihood over that of random bits, in nats."""


def unchanged(words: Words) -> Words:
    """The review of a refiner that has nothing to add."""
    return words


@dataclass(frozen=True)
class Refined:
    """What the decoder is to work on. The candidates need not be the detector's."""

    candidates: Candidates
    channels: Channels
    llrs: Tensor
    """Real `[..., C, n_c]` in the order sent. Positive means bit 0."""
    review: Callable[[Words], Words] = unchanged
    """Has the last word on the decoder's output: it may restore words, or reject them."""
    settled: Tensor | None = None
    """bool `[..., C]`: candidates whose word `review` supplies, which need no decoding."""
    layers: tuple["Refined", ...] = ()
    """Estimates on the way, for losses and diagnosis."""
    memory: Any = None
    leftover: Tensor | None = None
    """Complex `[..., n, M]`: what its estimates leave unexplained. A refiner that gives this keeps
    its candidates for the next round, so a detector may look here for newcomers alone."""

    @property
    def unsettled(self) -> Candidates:
        """The candidates that still need decoding."""
        if self.settled is None:
            return self.candidates
        return replace(self.candidates, valid=self.candidates.valid & negated(self.settled))


@dataclass(frozen=True)
class Known:
    """The users decoded so far. Each round appends rows and moves none."""

    messages: Tensor
    """uint8 `[..., D, B]`."""
    valid: Tensor
    """bool `[..., D]`."""
    signals: Tensor
    """Complex `[..., D, n]`, zero where not valid."""
    rounds: Tensor
    """int64 `[..., D]`: the round that decoded each, from 1."""

    @classmethod
    def nobody(cls, scheme: Scheme, received: Tensor) -> "Known":
        """No users, for the frames of `received [..., n, M]`."""
        rows = (*received.shape[:-2], 0)
        return cls(
            received.new_zeros(*rows, scheme.message_bits, dtype=torch.uint8),
            received.new_zeros(rows, dtype=torch.bool),
            received.new_zeros(*rows, scheme.channel_uses),
            received.new_zeros(rows, dtype=torch.int64),
        )


@dataclass(frozen=True)
class Cancelled:
    """The signal with the decoded users taken out."""

    residual: Tensor
    """Complex `[..., n, M]`."""
    channels: Tensor
    """Complex `[..., D, M]`, for the rows of `Known`."""
    memory: Any = None


@dataclass(frozen=True)
class Outputs:
    """What the stages returned in one round."""

    candidates: Candidates
    channels: Channels
    refined: Refined
    words: Words
    cancelled: Cancelled


@dataclass(frozen=True)
class Round:
    """All that a stage may know. Channels have unit mean gain."""

    codebook: Codebook = field(repr=False)
    received: Tensor
    """Complex `[..., n, M]`."""
    residual: Tensor
    """`received` less the users decoded so far."""
    noise_variance: Tensor
    """Real `[...]`, at least `NOISE_FLOOR`."""
    remaining: Tensor
    """int64 `[...]`: users still to find. Zero for a frame that has finished."""
    most_remaining: int
    """The largest of `remaining`, on the host, for sizing tensors."""
    known: Known
    number: int = 1
    last: Outputs | None = None
    spare: Tensor | int = 0
    """`[...]`: how many of `remaining` are looked for beyond a blind count, just in case."""

    @classmethod
    def first(
        cls, codebook: Codebook, received: Tensor, noise_variance: float | Tensor, users: int
    ) -> "Round":
        """The first round on `received [..., n, M]`, for running a stage alone."""
        frames, known = received.shape[:-2], Known.nobody(codebook.scheme, received)
        noise = received.real.new_zeros(frames) + noise_variance
        remaining = torch.full(frames, users, device=received.device)
        return cls(
            codebook, received, received, noise.clamp_min(NOISE_FLOOR), remaining, users, known
        )

    @property
    def scheme(self) -> Scheme:
        """The codebook's scheme."""
        return self.codebook.scheme

    @property
    def antennas(self) -> int:
        """M."""
        return self.received.shape[-1]

    @property
    def pilot_residual(self) -> Tensor:
        """The residual's pilot rows, `[..., n_p, M]`."""
        return self.residual.narrow(-2, 0, self.scheme.pilot_length)

    @property
    def data_residual(self) -> Tensor:
        """The residual's data rows, `[..., T·L, M]`."""
        return self.residual.narrow(-2, self.scheme.pilot_length, self.scheme.data_length)

    def pilots(self, candidates: Candidates) -> Tensor:
        """The candidates' pilots `[..., C, n_p]`, in the signal's dtype."""
        return self.codebook.pilots(candidates.indices).to(self.received.dtype)

    def spreading(self, candidates: Candidates) -> Tensor:
        """The candidates' spreading sequences `[..., C, T, L]`, in the signal's dtype."""
        return self.codebook.spreading(candidates.indices).to(self.received.dtype)
