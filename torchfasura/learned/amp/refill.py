"""Keeping the likely candidates, and filling the other places with new ones."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfasura.core.tensors import take_rows
from torchfasura.stages import Candidates

MIN_KEPT_LOGIT = -4.0  # The logit of activity, in nats, that an old candidate must exceed to stay.


class Refill(NamedTuple):
    """A new list of N candidates, and the row of the old list from which each one came.

    Attributes:
        indices: int64 `[..., N]`: the codebook indices.
        valid: bool `[..., N]`: which rows count.
        sources: int64 `[..., N]`: the row in the old list. It has no meaning unless `kept`.
        kept: bool `[..., N]`: which rows come from the old list.
    """

    indices: Tensor
    valid: Tensor
    sources: Tensor
    kept: Tensor

    def carry(self, values: Tensor) -> Tensor:
        """Reorder the old list's `values [..., C, *rest]` for the new list. Newcomers get zero."""
        rows = take_rows(values, self.sources)
        return rows * self.kept.view(*self.kept.shape, *[1] * (rows.ndim - self.kept.ndim))


def refill_candidates(
    old: Candidates, new: Candidates, keep: Tensor, places: Tensor, most: int
) -> Refill:
    """Keep the likeliest old candidates, and fill the other places with the best new ones.

    Args:
        old: Candidates whose scores are logits of activity.
        new: Candidates with scores of any kind. Those whose index is already kept are skipped.
        keep: int64 `[...]`: the most old candidates to keep in each frame.
        places: int64 `[...]`: the most valid candidates of each frame in the result.
        most: The largest of `places`, which limits the result's number of rows.
    """
    is_kept = old.valid & (old.scores > MIN_KEPT_LOGIT) & (_score_ranks(old) < keep.unsqueeze(-1))
    kept_indices = torch.where(is_kept, old.indices, -1).sort(-1).values
    old_rows = is_kept.shape[-1]
    nearest = torch.searchsorted(kept_indices, new.indices.contiguous()).clamp_max(old_rows - 1)
    is_newcomer = new.valid & (kept_indices.gather(-1, nearest) != new.indices)

    # The two lists are joined, and every kept candidate ranks before every newcomer.
    valid = torch.cat([is_kept, is_newcomer], -1)
    ranks = torch.cat([_score_ranks(old), old_rows + _score_ranks(new)], -1)
    rows = torch.arange(ranks.shape[-1], device=ranks.device).expand_as(ranks)
    chosen = Candidates(rows, valid, -ranks.float()).best(places, most)
    indices = torch.cat([old.indices, new.indices], -1).gather(-1, chosen.indices)
    sources = chosen.indices.clamp_max(old_rows - 1)
    return Refill(indices, chosen.valid, sources, chosen.valid & (chosen.indices < old_rows))


def _score_ranks(candidates: Candidates) -> Tensor:
    """Return each candidate's rank `[..., C]`: 0 for the highest score, and invalid rows last."""
    scores = torch.where(candidates.valid, candidates.scores.detach(), -torch.inf)
    return scores.argsort(dim=-1, descending=True, stable=True).argsort(-1)
