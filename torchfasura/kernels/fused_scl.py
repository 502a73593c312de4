"""Min-sum successive-cancellation list decoding in one Triton kernel.

A program decodes one word at a time, with a path in each lane. Its scratch has two parts:

- LLRs `[length, paths]`, where a node of `size` has the rows from `size` to `2·size`.
- Two copies of the paths' state `[rows, paths]`. A branching reads one and writes the other.

Threads exchange values through both, so every step ends in a barrier. Lanes that hold no path yet
have an infinite metric.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchfasura.kernels import steps
from torchfasura.kernels.fused_layout import Layout

LEFT, RIGHT, REPEAT, MERGE = map(tl.constexpr, (steps.LEFT, steps.RIGHT, steps.REPEAT, steps.MERGE))
SYNDROME, METRIC, ORIGINS = map(tl.constexpr, (Layout.SYNDROME, Layout.METRIC, Layout.ORIGINS))


@triton.jit
def _node(
    channel: tl.tensor,
    llrs: tl.tensor,
    size: tl.tensor,
    rows: tl.tensor,
    lanes: tl.tensor,
    mask: tl.tensor,
    LENGTH: tl.constexpr,
    PATHS: tl.constexpr,
) -> Any:
    """Some rows of a node's LLRs. All paths share those of the root."""
    stored = llrs + (size + rows) * PATHS + lanes
    return tl.load(tl.where(size == LENGTH, channel + rows + 0 * lanes, stored), mask, 0.0)


@triton.jit
def _bits(words: tl.tensor, positions: tl.tensor, mask: tl.tensor, PATHS: tl.constexpr) -> Any:
    """Each path's partial sums at some positions."""
    packed = tl.load(words + (positions >> 5) * PATHS + tl.arange(0, PATHS)[None, :], mask, 0)
    return packed >> (positions & 31) & 1


@triton.jit
def _merge(words: tl.tensor, half: tl.tensor, start: tl.tensor, PATHS: tl.constexpr) -> None:
    """XOR a node's right half into its left."""
    mask = tl.where(half < 32, ((1 << (half & 31)) - 1) << (start & 31), -1)
    for word in range(start >> 5, (start >> 5) + tl.maximum(half >> 5, 1)):
        place = words + word * PATHS + tl.arange(0, PATHS)
        merged = tl.load(place) ^ tl.load(place + (half >> 5) * PATHS) >> (half & 31) & mask
        tl.debug_barrier()  # several threads may read a value that one of them writes
        tl.store(place, merged)


@triton.jit
def _survivors(zero: tl.tensor, one: tl.tensor, PATHS: tl.constexpr) -> Any:
    """Which children have the `PATHS` least metrics. These are not negative, so sort as int32."""
    low, high = tl.min(tl.minimum(zero, one)) - 1, tl.max(tl.maximum(zero, one))
    while high - low > 1:
        middle = low + (high - low) // 2
        under = tl.sum((zero <= middle).to(tl.int32) + (one <= middle).to(tl.int32))
        low, high = tl.where(under <= PATHS, middle, low), tl.where(under < PATHS, high, middle)
    # Ties for the last places lie in (low, high].
    room = PATHS - tl.sum((zero <= low).to(tl.int32) + (one <= low).to(tl.int32))
    tied_zero, tied_one = (zero > low) & (zero <= high), (one > low) & (one <= high)
    zeros = (zero <= low) | tied_zero & (tl.cumsum(tied_zero.to(tl.int32), 0) <= room)
    room -= tl.sum(tied_zero.to(tl.int32))
    return zeros, (one <= low) | tied_one & (tl.cumsum(tied_one.to(tl.int32), 0) <= room)


@triton.jit
def _branch(
    state: tl.tensor,
    new: tl.tensor,
    flips: tl.tensor,
    zero: tl.tensor,
    one: tl.tensor,
    PATHS: tl.constexpr,
    ROWS: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Each path writes its surviving children to their lanes of the `new` state."""
    zero, one = zero.to(tl.int32, bitcast=True), one.to(tl.int32, bitcast=True)
    zeros, ones = _survivors(zero, one, PATHS)
    zero_lanes = tl.cumsum(zeros.to(tl.int32), 0) - 1
    one_lanes = PATHS - tl.cumsum(ones.to(tl.int32), 0)
    for first in range(0, ROWS, TILE):
        rows = first + tl.arange(0, TILE)[:, None]
        old = tl.load(state + rows * PATHS + tl.arange(0, PATHS)[None, :], rows < ROWS, 0)
        kept = tl.where(rows == METRIC, zero[None, :], old)
        flipped = tl.where(rows == METRIC, one[None, :], old ^ tl.load(flips + rows, rows < ROWS))
        tl.store(new + rows * PATHS + zero_lanes[None, :], kept, (rows < ROWS) & zeros[None, :])
        tl.store(new + rows * PATHS + one_lanes[None, :], flipped, (rows < ROWS) & ones[None, :])


@triton.jit
def _search(
    channel: tl.tensor,
    plan: tl.tensor,
    flips: tl.tensor,
    count: tl.tensor,
    llrs: tl.tensor,
    states: tl.tensor,
    LENGTH: tl.constexpr,
    PATHS: tl.constexpr,
    ROWS: tl.constexpr,
    BITS: tl.constexpr,
    TILE: tl.constexpr,
) -> Any:
    """Walk the tree. Gives the offset of the final state, and the metrics."""
    lanes = tl.arange(0, PATHS)
    for row in range(ROWS):
        tl.store(states + row * PATHS + lanes, 0)
    metrics, copy = tl.where(lanes == 0, 0.0, float("inf")), 0 * count
    tl.debug_barrier()
    for step in range(count):
        operation, level = tl.load(plan + 3 * step), tl.load(plan + 3 * step + 1)
        start, size, state = tl.load(plan + 3 * step + 2), 1 << level, states + copy
        half = size >> 1
        if operation == MERGE:
            _merge(state + BITS * PATHS, half, start, PATHS)
        elif (operation == LEFT) | (operation == RIGHT):
            origins = tl.load(state + (ORIGINS + level) * PATHS + lanes)[None, :]
            for first in range(0, half, TILE):
                rows = first + tl.arange(0, TILE)[:, None]
                a = _node(channel, llrs, size, rows, origins, rows < half, LENGTH, PATHS)
                b = _node(channel, llrs, size, half + rows, origins, rows < half, LENGTH, PATHS)
                if operation == LEFT:
                    child = tl.maximum(tl.minimum(a, b), -tl.maximum(a, b))
                else:
                    left = _bits(state + BITS * PATHS, start + rows, rows < half, PATHS)
                    child = tl.where(left == 0, b + a, b - a)
                tl.store(llrs + (half + rows) * PATHS + lanes[None, :], child, rows < half)
            tl.store(state + (ORIGINS + level - 1) * PATHS + lanes, lanes)
        else:
            flipped = metrics
            for first in range(0, size, TILE):
                rows = first + tl.arange(0, TILE)[:, None]
                leaf = _node(channel, llrs, size, rows, lanes[None, :], rows < size, LENGTH, PATHS)
                metrics += tl.sum(tl.maximum(-leaf, 0.0), 0)
                flipped += tl.sum(tl.maximum(leaf, 0.0), 0)
            if operation == REPEAT:
                copy = ROWS * PATHS - copy
                _branch(
                    state, states + copy, flips + step * ROWS, metrics, flipped, PATHS, ROWS, TILE
                )
                tl.debug_barrier()
                metrics = tl.load(states + copy + METRIC * PATHS + lanes).to(
                    tl.float32, bitcast=True
                )
        tl.debug_barrier()
    return copy, metrics


@triton.jit(do_not_specialize=["words", "count"])
def best_paths(
    channels: tl.tensor,
    wanted: tl.tensor,
    plan: tl.tensor,
    flips: tl.tensor,
    llrs: tl.tensor,
    states: tl.tensor,
    codewords: tl.tensor,
    passed: tl.tensor,
    means: tl.tensor,
    words: tl.tensor,
    count: tl.tensor,
    LENGTH: tl.constexpr,
    PATHS: tl.constexpr,
    ROWS: tl.constexpr,
    BITS: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Fill in the decision and the list's weighted mean for each wanted word."""
    program, lanes = tl.program_id(0), tl.arange(0, PATHS)
    llrs += program.to(tl.int64) * LENGTH * PATHS
    states += program.to(tl.int64) * 2 * ROWS * PATHS
    for word in range(program, words, tl.num_programs(0)):
        if tl.load(wanted + word):
            row = tl.cast(word, tl.int64) * LENGTH
            copy, metrics = _search(
                channels + row, plan, flips, count, llrs, states, LENGTH, PATHS, ROWS, BITS, TILE
            )
            passing = tl.load(states + copy + SYNDROME * PATHS + lanes) == 0
            any_passed = tl.max(passing.to(tl.int32)) > 0
            best = tl.argmin(tl.where(passing == any_passed, metrics, float("inf")), 0)
            weights = tl.exp(tl.min(metrics) - metrics)
            weights /= tl.sum(weights)
            tl.store(passed + word, any_passed)
            for first in range(0, LENGTH, TILE):
                at = first + tl.arange(0, TILE)
                bits = _bits(states + copy + BITS * PATHS, at[:, None], at[:, None] < LENGTH, PATHS)
                chosen = tl.sum(tl.where(lanes[None, :] == best, bits, 0), 1)
                tl.store(codewords + row + at, chosen, at < LENGTH)
                tl.store(means + row + at, 1 - 2 * tl.sum(bits * weights[None, :], 1), at < LENGTH)
            tl.debug_barrier()


def launch(
    llrs: Tensor, wanted: Tensor, plan: Tensor, flips: Tensor, layout: Layout
) -> tuple[Tensor, Tensor, Tensor]:
    """Codewords, whether they passed, and means, for float32 LLRs `[words, length]`."""
    programs = layout.programs(len(llrs))
    scratch = llrs.new_empty(programs, layout.length, layout.paths)
    states = flips.new_empty(programs, 2, layout.rows, layout.paths)
    results = (
        torch.zeros_like(llrs, dtype=torch.uint8),
        torch.zeros_like(wanted),
        torch.zeros_like(llrs),
    )
    inputs = llrs, wanted, plan, flips, scratch, states
    with torch.cuda.device(llrs.device if llrs.is_cuda else -1):
        best_paths[programs,](
            *inputs, *results, len(llrs), len(plan), **layout.constants, **layout.options
        )
    return results


def compile_for(layout: Layout, architecture: int) -> Any:
    """The kernel for a GPU such as 80 (sm_80). It needs no GPU."""
    from triton.backends.compiler import GPUTarget

    types = ["*fp32", "*i1", "*i32", "*i32", "*fp32", "*i32", "*u8", "*i1", "*fp32", "i32", "i32"]
    types += ["constexpr"] * len(layout.constants)
    signature = dict(zip(best_paths.arg_names, types, strict=True))
    aligned = {(n,): [["tt.divisibility", 16]] for n, kind in enumerate(types) if kind[0] == "*"}
    source = triton.compiler.ASTSource(best_paths, signature, layout.constants, aligned)
    return triton.compile(source, GPUTarget("cuda", architecture, 32), layout.options)
