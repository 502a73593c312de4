"""Differentiable losses on one round of a stage. The decoder's output is a constant in them."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from torchfasura._compat import renamed_arguments
from torchfasura.core.tensors import energy, equal_rows
from torchfasura.metrics import MatchedTruth, Truth
from torchfasura.stages import Candidates, Refined, Round, Words

FEW_USERS = 20  # added to every count, so that a round of few users does not shout
BAR, SHARPNESS = 3.0, 2.0  # standard deviations to a logit of 0, and nats for each further one
DETECTOR_WEIGHTS = {"activity": 1.0}
REFINER_WEIGHTS = {
    "bits": 1.0,
    "later_bits": 1.0,
    "channels": 1.0,
    "activity": 0.05,
    "acceptance": 0.1,
}


def activity_loss(round: Round, candidates: Candidates, truth: Truth) -> Tensor:
    """Cross-entropy of the scores as logits of activity, for each user left."""
    active = truth.matches(round, candidates).any(-1).to(candidates.scores.dtype)
    # Padding may hold any score, and its gradient must stay finite.
    scores = torch.where(candidates.valid, candidates.scores, 0)
    losses = cross_entropy(scores, active, reduction="none")
    return _per_user(losses, candidates.valid, round)


def as_logits(round: Round, found: Candidates, truth: Truth) -> Candidates:
    """Scores of any scale as logits, by how far each stands above those of idle indices."""
    idle = found.valid & ~truth.matches(round, found).any(-1)
    scores = torch.where(found.valid, found.scores, 0).to(round.noise_variance.dtype)
    count = idle.sum(-1, keepdim=True).clamp_min(1)
    excess = scores - (scores * idle).sum(-1, keepdim=True) / count
    variance = (excess.square() * idle).sum(-1, keepdim=True) / count
    logits = SHARPNESS * (excess * torch.where(variance > 0, variance, torch.inf).rsqrt() - BAR)
    return replace(found, scores=logits)


@renamed_arguments(behind="matched")
def channel_loss(round: Round, refined: Refined, matched: MatchedTruth) -> Tensor:
    """Each user's own NMSE, so that weak users count as much as strong ones. Zero if unknown."""
    if not matched.channels.shape[-1]:
        return refined.llrs.new_zeros(())
    errors = energy(refined.channels.means - matched.channels)
    return _per_user(errors / energy(matched.channels).clamp_min(1e-12), matched.alone, round)


@renamed_arguments(behind="matched")
def bit_loss(round: Round, refined: Refined, matched: MatchedTruth) -> Tensor:
    """Cross-entropy of the LLRs, in bits for each coded bit."""
    losses = cross_entropy(-refined.llrs, matched.bits, reduction="none").mean(-1) / math.log(2)
    return _per_user(losses, matched.alone, round)


def acceptance_loss(round: Round, refined: Refined, words: Words, truth: Truth) -> Tensor:
    """Cross-entropy of the review's odds, over the `words` that passed the CRC."""
    odds = refined.review(words).evidence - round.scheme.payload_nats
    sent = (equal_rows(words.messages, truth.messages) & truth.present.unsqueeze(-2)).any(-1)
    losses = cross_entropy(odds, sent.to(odds.dtype), reduction="none")
    return _per_user(losses, words.passed, round)


def _per_user(losses: Tensor, counted: Tensor, round: Round) -> Tensor:
    return torch.where(counted, losses, 0).sum() / (round.remaining.sum() + FEW_USERS)


def detector_losses(round: Round, found: Candidates, truth: Truth) -> dict[str, Tensor]:
    """On the detector's whole shortlist."""
    return {"activity": activity_loss(round, found.shortlist or found, truth)}


def refiner_losses(round: Round, refined: Refined, words: Words, truth: Truth) -> dict[str, Tensor]:
    """Given the decoder's `words`, before the refiner's review."""
    return estimate_losses(round, refined, truth) | score_losses(round, refined, words, truth)


def estimate_losses(round: Round, refined: Refined, truth: Truth) -> dict[str, Tensor]:
    """Of a refiner's LLRs and channels."""
    matched = truth.aligned_with(round, (last := _last_layer(refined)).candidates)
    return {
        "bits" if round.number == 1 else "later_bits": bit_loss(round, last, matched),
        "channels": channel_loss(round, last, matched),
    }


def score_losses(round: Round, refined: Refined, words: Words, truth: Truth) -> dict[str, Tensor]:
    """Of a refiner's logits of activity, and of its review."""
    return {
        "activity": activity_loss(round, _last_layer(refined).candidates, truth),
        "acceptance": acceptance_loss(round, refined, words, truth),
    }


def _last_layer(refined: Refined) -> Refined:
    """It keeps the candidates that the refiner thinks too unlikely to decode."""
    return refined.layers[-1] if refined.layers else refined
