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
    """List-decode the LLRs `channel [words, length]`, for frozen values of zero.

    Args:
        channel: The LLRs of the coded bits.
        steps: The code's decoding schedule.
        paths: The list size.
        taps: The precoder's taps without the leading one, or 0 for no precoder.

    Returns:
        The codewords as signs `[length, words, paths]`, the path metrics up to a constant
        `[words, paths]`, and which paths pass the CRC `[words, paths]`.
    """
    llrs = channel.mT.contiguous().unsqueeze(-1)
    state = _PathState(llrs, paths, taps)
    # For each open node, the stack holds its LLRs until its left child is decoded, and then that
    # child's signs. `parents` maps the present paths to those before the last finished node.
    stack: list[tuple[Tensor, Tensor | None]] = []
    signs = llrs
    parents = None
    for step, previous in zip(steps, [None, *steps], strict=False):
        if step.operation == LEFT:
            stack.append((llrs, None))
            llrs = _box_plus(*llrs.chunk(2))
        elif step.operation == RIGHT:
            if previous is not None and previous.operation in (FROZEN, REPEAT, MERGE):
                llrs = _reorder_paths(stack.pop()[0], parents)
            else:  # The left child was skipped, so all its bits are zero.
                signs = torch.ones_like(llrs.chunk(2)[0])
                parents = None
            stack.append((signs, parents))
            upper, lower = llrs.chunk(2)
            llrs = torch.addcmul(lower, upper, signs)
        elif step.operation == MERGE:
            left_signs, left_parents = stack.pop()
            signs = torch.cat([_reorder_paths(left_signs, parents) * signs, signs])
            if left_parents is not None:
                parents = left_parents if parents is None else left_parents.gather(-1, parents)
        else:
            signs, parents = state.decide_leaf(llrs, step)
    return signs, state.metrics, state.syndromes == 0


class _PathState:
    """The metric, CRC syndrome and pending precoder output of each path, `[words, paths]`."""

    def __init__(self, llrs: Tensor, list_size: int, taps: int) -> None:
        self.list_size = list_size
        self.taps = taps
        self.metrics = llrs.new_zeros(llrs.shape[1:])
        self.syndromes = torch.zeros_like(self.metrics, dtype=torch.int64)
        self.pending = torch.zeros_like(self.syndromes)

    def decide_leaf(self, llrs: Tensor, step: Step) -> tuple[Tensor, Tensor | None]:
        """Update the paths at a frozen or repetition leaf with `llrs [size, words, paths]`.

        At a repetition leaf each path branches, and the best `list_size` children are kept. Returns
        the leaf's signs, and each new path's parent `[words, paths]`, or None if the leaf is
        frozen.
        """
        size = len(llrs)
        signs = llrs.new_ones(()).expand_as(llrs)
        if self.taps:
            signs = self._advance_precoder(size, size - (step.operation == REPEAT)).to(llrs.dtype)
            llrs = llrs * signs
        self.metrics = self.metrics - llrs.clamp_max(0).sum(0)
        if step.operation == FROZEN:
            return signs, None
        path_count = self.metrics.shape[-1]
        child_metrics = torch.cat([self.metrics, self.metrics + llrs.sum(0)], -1)
        self.metrics, kept = child_metrics.topk(
            min(2 * path_count, self.list_size), largest=False, sorted=False
        )
        chose_one = kept >= path_count
        parents = torch.where(chose_one, kept - path_count, kept)
        self.syndromes = self.syndromes.gather(-1, parents) ^ chose_one * step.syndrome
        flips = 1 - 2 * chose_one.to(llrs.dtype)
        if not self.taps:
            return flips.expand(size, -1, -1), parents
        self.pending = self.pending.gather(-1, parents) ^ chose_one * self.taps
        return _reorder_paths(signs, parents) * flips, parents

    def _advance_precoder(self, size: int, frozen_count: int) -> Tensor:
        """Move the precoder past a leaf, and return the signs `[size, words, paths]` it adds.

        The precoder writes only to the leaf's first `frozen_count` positions.
        """
        pending_count = min(frozen_count, self.taps.bit_length())
        bits = (
            self.pending.unsqueeze(-1) >> torch.arange(pending_count, device=self.pending.device)
            & 1
        )
        self.pending = self.pending >> min(size, 32)
        padded = torch.nn.functional.pad(bits.to(torch.int8), (0, size - pending_count))
        return 1 - 2 * polar_transform(padded).permute(2, 0, 1)


def _reorder_paths(values: Tensor, parents: Tensor | None) -> Tensor:
    """Give each path its parent's column of `values [size, words, paths]`, unless all share one."""
    if parents is None or values.shape[-1] == 1:
        return values
    return values.gather(-1, parents.expand(len(values), -1, -1))


def _box_plus(a: Tensor, b: Tensor) -> Tensor:
    """Min-sum LLR of the XOR of two bits: the lesser magnitude, with the product of the signs."""
    return torch.maximum(torch.minimum(a, b), torch.maximum(a, b).neg_())
