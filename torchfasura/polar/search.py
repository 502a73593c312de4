"""Successive-cancellation list search in pure torch, over all words and paths at once.

Tensors are `[node size, words, paths]`, and bits are signs (+1 for 0). Paths are reordered lazily:
each level keeps the map from present paths to the columns it stored.
"""

import torch
from torch import Tensor

from torchfasura.kernels.steps import FROZEN, LEFT, MERGE, REPEAT, RIGHT
from torchfasura.polar.code import polar_transform
from torchfasura.polar.schedule import Step


def search(
    channel: Tensor, steps: list[Step], paths: int, taps: int
) -> tuple[Tensor, Tensor, Tensor]:
    """From LLRs `[words, length]`: the list as signs, its metrics up to a constant, who passed."""
    llrs = channel.mT.contiguous().unsqueeze(-1)
    state = _Paths(llrs, paths, taps)
    waiting: list[tuple[Tensor, Tensor | None]] = []  # a parent's LLRs, then its left child's signs
    signs, moved = llrs, None
    for step, previous in zip(steps, [None, *steps], strict=False):
        if step.operation == LEFT:
            waiting.append((llrs, None))
            llrs = _box_plus(*llrs.chunk(2))
        elif step.operation == RIGHT:
            if previous is not None and previous.operation in (FROZEN, REPEAT, MERGE):
                llrs = _follow(waiting.pop()[0], moved)
            else:  # the left child was skipped: all zeros
                signs, moved = torch.ones_like(llrs.chunk(2)[0]), None
            waiting.append((signs, moved))
            top, low = llrs.chunk(2)
            llrs = torch.addcmul(low, top, signs)
        elif step.operation == MERGE:
            left, earlier = waiting.pop()
            signs = torch.cat([_follow(left, moved) * signs, signs])
            if earlier is not None:
                moved = earlier if moved is None else earlier.gather(-1, moved)
        else:
            signs, moved = state.decide(llrs, step)
    return signs, state.metrics, state.syndromes == 0


class _Paths:
    """The metric, CRC syndrome and pending precoder output of each path, `[words, paths]`."""

    def __init__(self, llrs: Tensor, limit: int, taps: int) -> None:
        self.limit, self.taps = limit, taps
        self.metrics = llrs.new_zeros(llrs.shape[1:])
        self.syndromes = torch.zeros_like(self.metrics, dtype=torch.int64)
        self.pending = torch.zeros_like(self.syndromes)

    def decide(self, llrs: Tensor, step: Step) -> tuple[Tensor, Tensor | None]:
        """Settle a leaf. Returns its signs and, if paths branched, each one's parent."""
        size = len(llrs)
        signs = llrs.new_ones(()).expand_as(llrs)
        if self.taps:
            signs = self._precode(size, size - (step.operation == REPEAT)).to(llrs.dtype)
            llrs = llrs * signs
        self.metrics = self.metrics - llrs.clamp_max(0).sum(0)
        if step.operation == FROZEN:
            return signs, None
        alive = self.metrics.shape[-1]
        children = torch.cat([self.metrics, self.metrics + llrs.sum(0)], -1)
        self.metrics, kept = children.topk(min(2 * alive, self.limit), largest=False, sorted=False)
        ones = kept >= alive
        parents = torch.where(ones, kept - alive, kept)
        self.syndromes = self.syndromes.gather(-1, parents) ^ ones * step.syndrome
        flips = 1 - 2 * ones.to(llrs.dtype)
        if not self.taps:
            return flips.expand(size, -1, -1), parents
        self.pending = self.pending.gather(-1, parents) ^ ones * self.taps
        return _follow(signs, parents) * flips, parents

    def _precode(self, size: int, frozen: int) -> Tensor:
        reach = min(frozen, self.taps.bit_length())
        bits = self.pending.unsqueeze(-1) >> torch.arange(reach, device=self.pending.device) & 1
        self.pending = self.pending >> min(size, 32)
        padded = torch.nn.functional.pad(bits.to(torch.int8), (0, size - reach))
        return 1 - 2 * polar_transform(padded).permute(2, 0, 1)


def _follow(values: Tensor, parents: Tensor | None) -> Tensor:
    """Reorder the paths of stored values. A single stored path broadcasts instead."""
    if parents is None or values.shape[-1] == 1:
        return values
    return values.gather(-1, parents.expand(len(values), -1, -1))


def _box_plus(a: Tensor, b: Tensor) -> Tensor:
    """Min-sum LLR of the XOR of two bits: the lesser magnitude, with the product of the signs."""
    return torch.maximum(torch.minimum(a, b), torch.maximum(a, b).neg_())
