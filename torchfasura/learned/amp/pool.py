"""The state of bilinear message passing, and how it carries from round to round."""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchfasura._compat import renamed_attributes
from torchfasura.core.tensors import take_rows
from torchfasura.learned.amp.priors import Belief
from torchfasura.learned.amp.refill import Refill, refill
from torchfasura.stages import Candidates, Round

SPARE = 30  # places beyond 1.15 for each user left
Count = TypeVar("Count", int, Tensor)


@renamed_attributes(
    channel_echo="channel_onsager", symbol_echo="symbol_onsager", advice="decoder_prior"
)
class CandidateEstimates(NamedTuple):
    """The estimates of each candidate. A newcomer's are all zero."""

    logits: Tensor
    """`[..., C]`: the log odds that it is a user."""
    channels: Tensor
    """`[..., C, M]`: its mean channel, which is `if_active` times the chance that it is a user."""
    if_active: Tensor
    """`[..., C, M]`: its channel, supposing that it is a user."""
    symbols: Tensor
    """`[..., C, T]`: its soft symbols, also supposing so. A doubtful user can thus show itself."""
    llrs: Tensor
    """`[..., C, n_c]`: in the order sent, on the same supposition."""
    channel_onsager: Tensor
    """`[..., C, M]`: what its own symbols' noise adds to its channel's matched filter."""
    symbol_onsager: Tensor
    """`[..., C, T]`: what its own channel's noise adds to its symbols' matched filter."""
    decoder_prior: Tensor
    """`[..., C, n_c]`: the decoder's prior on each bit, as half an LLR."""


class Track(NamedTuple):
    """What a tracking refiner holds of each user's response over the grid."""

    indices: Tensor
    valid: Tensor
    """Both are the pool's, when the shapes were estimated."""
    shapes: Tensor
    """`[..., D + C, 5]`: of the decoded users, and then of that pool."""


@renamed_attributes(channel_memory="onsager_of_channels", symbol_memory="onsager_of_symbols")
class Pool(NamedTuple):
    """The candidates, the decoded users and the Onsager terms, in the belief's basis."""

    indices: Tensor
    """int64 `[..., C]`: the candidates."""
    valid: Tensor
    """bool `[..., C]`: which of them count."""
    rows: CandidateEstimates
    """What is estimated of each."""
    known_channels: Tensor
    """`[..., D, M]`: of the decoded users."""
    belief: Belief
    """The prior's law of the channels."""
    onsager_of_channels: Tensor
    """`[..., n, M]`: the Onsager term that the channel estimates bring to the residual."""
    onsager_of_symbols: Tensor
    """`[..., T·L, M]`: the Onsager term that the soft symbols bring to its data rows."""
    weighted: Tensor
    """`[..., T·L, M]`: the data residual over its power, from which the LLRs came."""
    level: Tensor
    """`[..., lanes, M or 1]`: that power."""
    track: Track | None = None
    """Set only by `TrackingRefiner`."""
    step: Tensor | float = 1.0
    """`[..., 1, 1]`: a factor on the channels' damping, which falls if the layers diverge."""

    @classmethod
    def first(
        cls, round: Round, candidates: Candidates, belief: Belief, spare: int = SPARE
    ) -> "Pool":
        """A pool of the detector's `1.15·K + spare` best candidates, with every estimate zero."""
        places = _places(round.remaining, spare), _places(round.most_remaining, spare)
        chosen = (candidates.shortlist or candidates).best(*places)
        shape, received, data = chosen.valid.shape, round.received, round.data_residual
        channels = received.new_zeros(*shape, round.antennas)
        symbols = received.new_zeros(*shape, round.scheme.symbols)
        llrs = round.noise_variance.new_zeros(*shape, round.scheme.code_length)
        rows = llrs.new_zeros(shape), channels, channels, symbols, llrs, channels, symbols, llrs
        return cls(
            chosen.indices,
            chosen.valid,
            CandidateEstimates(*rows),
            received.new_zeros(*round.known.valid.shape, round.antennas),
            belief,
            torch.zeros_like(received),
            torch.zeros_like(data),
            torch.zeros_like(data),
            llrs.new_ones(*shape[:-1], 1, 1),
            step=llrs.new_ones(*shape[:-1], 1, 1),
        )

    def carried(
        self, round: Round, candidates: Candidates, spare: int = SPARE
    ) -> tuple["Pool", Refill]:
        """Move the newly decoded out, drop the unlikely, and take in the detector's newcomers."""
        earlier = self.known_channels.shape[-2]
        decoded = round.codebook.indices_of(round.known.messages[..., earlier:, :])
        same = decoded.unsqueeze(-1) == self.indices.unsqueeze(-2)
        same = same & round.known.valid[..., earlier:].unsqueeze(-1)
        same = same & self.valid.unsqueeze(-2)
        moved = take_rows(self.rows.channels, same.byte().argmax(-1)) * same.any(-1, keepdim=True)

        old = Candidates(self.indices, self.valid & ~same.any(-2), self.rows.logits)
        places, most = _places(round.remaining, spare), _places(round.most_remaining, spare)
        keep = (round.remaining + places) // 2
        moves = refill(old, candidates.shortlist or candidates, keep, places, most)
        pool = self._replace(
            indices=moves.indices,
            valid=moves.valid,
            rows=CandidateEstimates(*map(moves.carry, self.rows)),
            known_channels=torch.cat([self.known_channels, moved], -2),
        )
        return pool, moves


def _places(users: Count, spare: int) -> Count:
    return (users * 23 // 20 + spare) * (users > 0)
