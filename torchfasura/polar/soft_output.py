"""Posterior probabilities of bits and words, from a list decoder's paths.

Each path that passes the CRC is weighed by its likelihood. All words outside the list count as
`2^k` random words, whose bits follow the channel's LLRs. With the list held fixed, everything here
is differentiable in the LLRs, which must be finite.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad


class SoftOutput(NamedTuple):
    """What a list decoder believes of each coded bit, and of its likeliest word.

    Attributes:
        llrs: `[..., length]`: each coded bit's posterior LLR. Positive means bit 0.
        extrinsic: `[..., length]`: `llrs` minus the input LLRs, after those are clipped to ±10⁴.
        probability: `[...]`: that the likeliest word which passes the CRC is the one sent. It is 0
            if no path passes.
    """

    llrs: Tensor
    extrinsic: Tensor
    probability: Tensor


def soft_output(llrs: Tensor, codewords: Tensor, passed: Tensor, message_bits: int) -> SoftOutput:
    """Return the posterior of each coded bit and of the likeliest word.

    Args:
        llrs: The channel's, `[..., length]`.
        codewords: The list, uint8 `[..., paths, length]`.
        passed: bool `[..., paths]`: which paths pass the CRC.
        message_bits: k, the bits in a message before the CRC.
    """
    log_weights = _log_weights(llrs, codewords, passed, message_bits).log_softmax(-1)
    listed = log_weights[..., :-1, None]
    unlisted = log_weights[..., -1:]

    def log_mass(has_value: Tensor, log_prior: Tensor) -> Tensor:
        """Return the log-probability `[..., length]` that each bit has one of its two values."""
        # The unlisted words' term is always finite, and so are the sum and its gradient.
        terms = [torch.where(has_value, listed, -torch.inf), (unlisted + log_prior).unsqueeze(-2)]
        return torch.cat(terms, -2).logsumexp(-2)

    zeros = log_mass(codewords == 0, logsigmoid(llrs))
    ones = log_mass(codewords == 1, logsigmoid(-llrs))
    posterior = torch.where(passed.any(-1, keepdim=True), zeros - ones, llrs)
    probability = log_weights[..., :-1].exp().amax(-1)
    return SoftOutput(posterior, posterior - llrs, probability)


def word_log_probability(
    llrs: Tensor, word: Tensor, codewords: Tensor, passed: Tensor, message_bits: int
) -> Tensor:
    """Return the log-probability `[...]` that the uint8 codeword `word [..., length]` was sent.

    The word counts exactly once, whether the list holds it or not. The other arguments are those
    of `soft_output`.
    """
    word = word.unsqueeze(-2)
    is_rival = passed & (codewords != word).any(-1)
    rivals = _log_weights(llrs, codewords, is_rival, message_bits).logsumexp(-1)
    return logsigmoid(_evidence(llrs, word).squeeze(-1) - rivals)


def _log_weights(llrs: Tensor, codewords: Tensor, counted: Tensor, message_bits: int) -> Tensor:
    """Return unnormalised log-weights `[..., paths + 1]`: each path's, then the unlisted words'.

    A path that is not `counted [..., paths]` has no weight.
    """
    evidence = torch.where(counted, _evidence(llrs, codewords), -torch.inf)
    # On average, a random word's likelihood ratio against random bits is 1.
    return pad(evidence, (0, 1), value=message_bits * math.log(2))


def _evidence(llrs: Tensor, codewords: Tensor) -> Tensor:
    """Return each codeword's log-likelihood ratio `[..., paths]` against uniformly random bits."""
    if_zero = math.log(2) + logsigmoid(llrs).unsqueeze(-2)
    if_one = math.log(2) + logsigmoid(-llrs).unsqueeze(-2)
    return torch.where(codewords == 0, if_zero, if_one).sum(-1)
