"""The decoder slot, and CRC-aided list decoding of each candidate's polar code."""

import math
from typing import Protocol

import torch
from torch import Tensor, nn

from torchfasura.core.errors import check_integer, check_number
from torchfasura.core.limits import MAX_LIST_SIZE, MAX_USERS
from torchfasura.core.modules import format_arguments
from torchfasura.core.plain import or_default
from torchfasura.core.tensors import put_rows, take_rows
from torchfasura.polar import Decision
from torchfasura.scheme import symbols_of
from torchfasura.stages.values import Candidates, Round, Words


class Decoder(Protocol):
    """The slot that decodes each candidate's LLRs `[..., C, n_c]`, which are in the order sent.

    It is called as `decoder(round, candidates, llrs)`, and returns `Words`. A candidate that is not
    valid must never pass.
    """

    def __call__(self, round: Round, candidates: Candidates, llrs: Tensor) -> Words: ...


class PolarDecoder(nn.Module):
    """CRC-aided list decoding, with each candidate's own interleaver and frozen values.

    A word must also correlate positively with its LLRs, `Σ_i LLR_i·(1 − 2c_i) > 0`, so that silence
    does not pass. On a `CustomCodebook` it calls that codebook's own decoder, and its arguments
    have no effect.

    Args:
        list_size: Paths kept.
        long_list_size: Paths kept in a second attempt.
        retries: How many words of a frame get that attempt in each call. Of those that failed or
            whose evidence is at most `Scheme.payload_nats`, it takes the largest in mean |LLR|.
        crowded_load: Past this many users left for each sample, where decoding can stall, each
            further user adds a retry, unless `retries` is 0. By default the scheme's: a quarter,
            or no limit if it is coupled.
        least_information: Retry only the words whose LLRs hold this many times the payload's
            bits of information. Below about 0.9, a long list finds next to none.
    """

    # For a decoder from a checkpoint that had none.
    crowded_load: float | None = None
    least_information: float = 0.0

    extra_repr = format_arguments

    def __init__(
        self,
        list_size: int = 64,
        long_list_size: int = 1024,
        retries: int = 0,
        crowded_load: float | None = None,
        least_information: float = 0.0,
    ) -> None:
        super().__init__()
        check_integer("list_size", list_size, 1, MAX_LIST_SIZE)
        check_integer("long_list_size", long_list_size, 1, MAX_LIST_SIZE)
        check_integer("retries", retries, 0, MAX_USERS)
        self.list_size, self.long_list_size, self.retries = list_size, long_list_size, retries
        if crowded_load is not None:
            check_number("crowded_load", crowded_load, 0, MAX_USERS)
        check_number("least_information", least_information, 0, 1e6)
        self.crowded_load, self.least_information = crowded_load, least_information

    def forward(self, round: Round, candidates: Candidates, llrs: Tensor) -> Words:
        """Decode real `llrs [..., C, n_c]`, in the order sent, to `Words` with no gradient."""
        codebook, indices, llrs = round.codebook, candidates.indices, llrs.detach()
        decision = codebook.coding.decide(indices, llrs, candidates.valid, self.list_size)
        if self.retries and codebook.coding.has_list:
            decision = self._retry(round, decision, candidates, llrs)
        signs = 1 - 2 * decision.codewords.to(llrs.dtype)
        evidence = evidence_of(signs, llrs)
        return Words(
            codebook.messages_of(indices, decision.bits),
            decision.passed & (llrs * signs).sum(-1).gt(0),
            symbols_of(signs),
            symbols_of(decision.means),
            evidence,
        )

    def _retry(
        self, round: Round, first: Decision, candidates: Candidates, llrs: Tensor
    ) -> Decision:
        # A word less likely than all its rivals together may have passed the CRC by chance.
        evidence = evidence_of(1 - 2 * first.codewords.to(llrs.dtype), llrs)
        sure = first.passed & (evidence > round.scheme.payload_nats)
        failed = candidates.valid & ~sure
        promise = torch.where(failed, llrs.abs().mean(-1), -1)
        load = or_default(self.crowded_load, round.scheme.receiver_defaults.crowded_load)
        crowd = int(min(load * round.scheme.channel_uses, MAX_USERS))
        most = self.retries + max(round.most_remaining - crowd, 0)
        picks = promise.topk(min(most, failed.shape[-1])).indices
        allowed = self.retries + (round.remaining - crowd).clamp_min(0).unsqueeze(-1)
        wanted = take_rows(failed, picks) & (
            torch.arange(picks.shape[-1], device=picks.device) < allowed
        )
        indices, llrs = take_rows(candidates.indices, picks), take_rows(llrs, picks)
        if self.least_information:
            wanted &= information_in(llrs) > self.least_information * round.scheme.payload_nats
        second = round.codebook.coding.decide(indices, llrs, wanted, self.long_list_size)
        return Decision(
            *(put_rows(old, picks, new, wanted) for old, new in zip(first, second, strict=True))
        )


def evidence_of(signs: Tensor, llrs: Tensor) -> Tensor:
    """`Σ_i log 2 − softplus(−LLR_i·c_i)`: a word's log-likelihood over that of random bits."""
    return (math.log(2) - nn.functional.softplus(-llrs * signs)).sum(-1)


def information_in(llrs: Tensor) -> Tensor:
    """`Σ_i log 2 − H(bit i)`: the nats that calibrated LLRs hold, whatever word was sent."""
    return (math.log(2) - nn.functional.softplus(llrs) + llrs * llrs.sigmoid()).sum(-1)
