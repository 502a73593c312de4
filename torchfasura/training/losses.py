"""Differentiable losses on one round of a stage. The decoder's decisions are constants in them.

Each loss is a real scalar. It sums over the candidates of all frames in a batch, and divides by
about the number of users that are still to be decoded.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from torchfasura._compat import renamed_arguments
from torchfasura.core.errors import InputError
from torchfasura.core.tensors import energy, equal_rows
from torchfasura.metrics import MatchedTruth, Truth
from torchfasura.stages import Candidates, Decoder, Refined, Round, Words

USER_COUNT_OFFSET = 20
"""Users added to each loss's divisor, so that a round with few users left does not dominate."""
LOGIT_THRESHOLD = 3.0
"""The score that maps to a logit of 0, in standard deviations above the inactive indices' mean."""
LOGIT_SLOPE = 2.0
"""The growth of that logit with the score, in nats for each standard deviation."""
DETECTOR_WEIGHTS = {"activity": 1.0}
"""The default weight of each of the `detector_losses`."""
REFINER_WEIGHTS = {
    "bits": 1.0,
    "later_bits": 1.0,
    "channels": 1.0,
    "activity": 0.05,
    "acceptance": 0.1,
    "words": 0.0,
}
"""The default weight of each of the `refiner_losses`, and of the optional `word_loss`."""


def activity_loss(round: Round, candidates: Candidates, truth: Truth) -> Tensor:
    """Return the cross-entropy of the candidates' scores as logits of activity, in nats per user.

    A candidate is active if a user who is not yet decoded has its index.
    """
    active = truth.matches(round, candidates).any(-1).to(candidates.scores.dtype)
    # Padding may hold any score, and its gradient must stay finite.
    scores = torch.where(candidates.valid, candidates.scores, 0)
    losses = cross_entropy(scores, active, reduction="none")
    return _mean_per_user(losses, candidates.valid, round)


def scores_to_logits(round: Round, candidates: Candidates, truth: Truth) -> Candidates:
    """Return the candidates with their scores `[frames, C]`, of any scale, turned into logits.

    The logit is `LOGIT_SLOPE·((score − μ)/σ − LOGIT_THRESHOLD)`, where μ and σ are the mean and the
    standard deviation of the scores of the frame's inactive candidates.
    """
    inactive = candidates.valid & ~truth.matches(round, candidates).any(-1)
    scores = torch.where(candidates.valid, candidates.scores, 0).to(round.noise_variance.dtype)
    count = inactive.sum(-1, keepdim=True).clamp_min(1)
    excess = scores - (scores * inactive).sum(-1, keepdim=True) / count
    variance = (excess.square() * inactive).sum(-1, keepdim=True) / count
    standardised = excess * torch.where(variance > 0, variance, torch.inf).rsqrt()
    return replace(candidates, scores=LOGIT_SLOPE * (standardised - LOGIT_THRESHOLD))


@renamed_arguments(behind="matched")
def channel_loss(round: Round, refined: Refined, matched: MatchedTruth) -> Tensor:
    """Return the channel estimates' error `‖ĥ − h‖²/‖h‖²` per user, or 0 if `h` is not known.

    Each user is normalised by its own gain, so weak users count as much as strong ones. Users who
    share an index are left out. `matched` is the truth of `refined.candidates`.
    """
    if not matched.channels.shape[-1]:
        return refined.llrs.new_zeros(())
    errors = energy(refined.channels.means - matched.channels)
    return _mean_per_user(errors / energy(matched.channels).clamp_min(1e-12), matched.alone, round)


@renamed_arguments(behind="matched")
def bit_loss(round: Round, refined: Refined, matched: MatchedTruth) -> Tensor:
    """Return the cross-entropy of the LLRs per user, in bits for each coded bit.

    Users who share an index are left out. `matched` is the truth of `refined.candidates`.
    """
    losses = cross_entropy(-refined.llrs, matched.bits, reduction="none").mean(-1) / math.log(2)
    return _mean_per_user(losses, matched.alone, round)


def acceptance_loss(round: Round, refined: Refined, words: Words, truth: Truth) -> Tensor:
    """Return the cross-entropy of the refiner's test of the words that passed the CRC, per user.

    The refiner's `review` gives each word an evidence. That evidence minus the payload's entropy is
    taken as the log-odds that the word was sent, and is not a false alarm.
    """
    log_odds = refined.review(words).evidence - round.scheme.payload_nats
    was_sent = (equal_rows(words.messages, truth.messages) & truth.present.unsqueeze(-2)).any(-1)
    losses = cross_entropy(log_odds, was_sent.to(log_odds.dtype), reduction="none")
    return _mean_per_user(losses, words.passed, round)


def word_loss(round: Round, refined: Refined, decoder: Decoder, truth: Truth) -> Tensor:
    """Return minus the log-probability of the sent word after list decoding, in nats per user.

    The sent word counts even if the list does not hold it, so a word that fails to decode has a
    gradient too. As in `estimate_losses`, the LLRs are those of the refiner's last layer, and users
    who share an index are left out. `decoder` must have the `log_probability` of `PolarDecoder`.
    """
    log_probability = getattr(decoder, "log_probability", None)
    if log_probability is None:
        raise InputError(
            "the loss `words` needs a decoder with the method `log_probability`, such as "
            f"PolarDecoder, and {type(decoder).__name__} has none: give `words` a weight of 0"
        )
    last_layer = _last_layer(refined)
    matched = truth.aligned_with(round, last_layer.candidates)
    losses = -log_probability(round, matched.messages, matched.alone, last_layer.llrs)
    return _mean_per_user(losses, matched.alone, round)


def _mean_per_user(losses: Tensor, counted: Tensor, round: Round) -> Tensor:
    """Sum `losses` `[frames, C]` where `counted` is true, and divide by the users left to decode.

    `USER_COUNT_OFFSET` is added to the number of those users.
    """
    return torch.where(counted, losses, 0).sum() / (round.remaining.sum() + USER_COUNT_OFFSET)


@renamed_arguments(found="candidates")
def detector_losses(round: Round, candidates: Candidates, truth: Truth) -> dict[str, Tensor]:
    """Return a detector's one loss, `activity`, over its whole shortlist if it has one."""
    return {"activity": activity_loss(round, candidates.shortlist or candidates, truth)}


def refiner_losses(round: Round, refined: Refined, words: Words, truth: Truth) -> dict[str, Tensor]:
    """Return a refiner's usual losses by name: its `estimate_losses` and its `score_losses`.

    `words` is the decoder's output for `refined`, before the refiner's review.
    """
    return estimate_losses(round, refined, truth) | score_losses(round, refined, words, truth)


def estimate_losses(round: Round, refined: Refined, truth: Truth) -> dict[str, Tensor]:
    """Return the losses of a refiner's LLRs and channel estimates, by name.

    The LLRs' loss is called `bits` in the first round, and `later_bits` in later ones.
    """
    last_layer = _last_layer(refined)
    matched = truth.aligned_with(round, last_layer.candidates)
    bit_loss_name = "bits" if round.number == 1 else "later_bits"
    return {
        bit_loss_name: bit_loss(round, last_layer, matched),
        "channels": channel_loss(round, last_layer, matched),
    }


def score_losses(round: Round, refined: Refined, words: Words, truth: Truth) -> dict[str, Tensor]:
    """Return the losses of a refiner's activity logits and of its review of `words`, by name."""
    return {
        "activity": activity_loss(round, _last_layer(refined).candidates, truth),
        "acceptance": acceptance_loss(round, refined, words, truth),
    }


def _last_layer(refined: Refined) -> Refined:
    """Return the output of the refiner's last layer, or `refined` itself if it lists no layers.

    The last layer still has the candidates that the refiner thinks too unlikely to decode.
    """
    return refined.layers[-1] if refined.layers else refined
