"""Keeping the promising candidates, and filling the other places with new ones."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfasura.core.tensors import take_rows
from torchfasura.stages import Candidates

DROP_BELOW = -4.0  # logit of activity


class Refill(NamedTuple):
    """New rows, and where each came from."""

    indices: Tensor
    valid: Tensor
    sources: Tensor
    kept: Tensor

    def carry(self, values: Tensor) -> Tensor:
        """Values `[..., C, *rest]` of the old rows, moved to the new. Newcomers get zero."""
        rows = take_rows(values, self.sources)
        return rows * self.kept.view(*self.kept.shape, *[1] * (rows.ndim - self.kept.ndim))


def refill(old: Candidates, new: Candidates, keep: Tensor, places: Tensor, most: int) -> Refill:
    """Up to `keep [...]` of `old` by logit, then the best of `new`, to fill `places [...]`."""
    kept = old.valid & (old.scores > DROP_BELOW) & (_ranks(old) < keep.unsqueeze(-1))
    held = torch.where(kept, old.indices, -1).sort(-1).values
    nearest = torch.searchsorted(held, new.indices.contiguous()).clamp_max(held.shape[-1] - 1)
    valid = torch.cat([kept, new.valid & (held.gather(-1, nearest) != new.indices)], -1)
    count = kept.shape[-1]
    order = torch.cat([_ranks(old), count + _ranks(new)], -1)
    rows = torch.arange(order.shape[-1], device=order.device).expand_as(order)
    best = Candidates(rows, valid, -order.float()).best(places, most)
    indices = torch.cat([old.indices, new.indices], -1).gather(-1, best.indices)
    sources = best.indices.clamp_max(count - 1)
    return Refill(indices, best.valid, sources, best.valid & (best.indices < count))


def _ranks(candidates: Candidates) -> Tensor:
    scores = torch.where(candidates.valid, candidates.scores.detach(), -torch.inf)
    return scores.argsort(dim=-1, descending=True, stable=True).argsort(-1)
