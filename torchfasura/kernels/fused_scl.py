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
def _load_node_llrs(
    channel: tl.tensor,
    llrs: tl.tensor,
    size: tl.tensor,
    rows: tl.tensor,
    lanes: tl.tensor,
    mask: tl.tensor,
    LENGTH: tl.constexpr,
    PATHS: tl.constexpr,
) -> Any:
    """Load some `rows` of the LLRs of the current node of `size`, from the given `lanes`.

    The root's LLRs come from `channel`, which all paths share. Masked rows give 0.
    """
    stored = llrs + (size + rows) * PATHS + lanes
    return tl.load(tl.where(size == LENGTH, channel + rows + 0 * lanes, stored), mask, 0.0)


@triton.jit
def _load_partial_sums(
    packed_bits: tl.tensor, positions: tl.tensor, mask: tl.tensor, PATHS: tl.constexpr
) -> Any:
    """Load each path's partial sums at `positions [N, 1]`, as bits `[N, PATHS]`."""
    packed = tl.load(packed_bits + (positions >> 5) * PATHS + tl.arange(0, PATHS)[None, :], mask, 0)
    return packed >> (positions & 31) & 1


@triton.jit
def _merge_partial_sums(
    packed_bits: tl.tensor, half: tl.tensor, start: tl.tensor, PATHS: tl.constexpr
) -> None:
    """XOR the right half of the node at `start` into its left half, each of `half` bits."""
    mask = tl.where(half < 32, ((1 << (half & 31)) - 1) << (start & 31), -1)
    for word in range(start >> 5, (start >> 5) + tl.maximum(half >> 5, 1)):
        pointers = packed_bits + word * PATHS + tl.arange(0, PATHS)
        merged = tl.load(pointers) ^ tl.load(pointers + (half >> 5) * PATHS) >> (half & 31) & mask
        tl.debug_barrier()  # Several threads may read a value that one of them writes.
        tl.store(pointers, merged)


@triton.jit
def _select_survivors(zero_metrics: tl.tensor, one_metrics: tl.tensor, PATHS: tl.constexpr) -> Any:
    """Choose the `PATHS` children with the least metrics, among each path's children 0 and 1.

    The metrics come as int32 bit patterns, which sort correctly because no metric is negative.
    Returns two masks `[PATHS]`: which paths keep their child 0, and which their child 1.
    """
    low, high = (
        tl.min(tl.minimum(zero_metrics, one_metrics)) - 1,
        tl.max(tl.maximum(zero_metrics, one_metrics)),
    )
    while high - low > 1:
        middle = low + (high - low) // 2
        count_below = tl.sum(
            (zero_metrics <= middle).to(tl.int32) + (one_metrics <= middle).to(tl.int32)
        )
        low, high = (
            tl.where(count_below <= PATHS, middle, low),
            tl.where(count_below < PATHS, high, middle),
        )
    # Ties for the last places lie in (low, high].
    free_places = PATHS - tl.sum(
        (zero_metrics <= low).to(tl.int32) + (one_metrics <= low).to(tl.int32)
    )
    tied_zero, tied_one = (
        (zero_metrics > low) & (zero_metrics <= high),
        (one_metrics > low) & (one_metrics <= high),
    )
    keep_zero = (zero_metrics <= low) | tied_zero & (
        tl.cumsum(tied_zero.to(tl.int32), 0) <= free_places
    )
    free_places -= tl.sum(tied_zero.to(tl.int32))
    return keep_zero, (one_metrics <= low) | tied_one & (
        tl.cumsum(tied_one.to(tl.int32), 0) <= free_places
    )


@triton.jit
def _branch_paths(
    state: tl.tensor,
    new_state: tl.tensor,
    flips: tl.tensor,
    zero_metrics: tl.tensor,
    one_metrics: tl.tensor,
    PATHS: tl.constexpr,
    ROWS: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Branch each path of `state` on one bit, and write the surviving children to `new_state`.

    The children have the metrics `zero_metrics` and `one_metrics`. Child 1 XORs `flips [ROWS]` into
    its state.
    """
    zero_metrics, one_metrics = (
        zero_metrics.to(tl.int32, bitcast=True),
        one_metrics.to(tl.int32, bitcast=True),
    )
    keep_zero, keep_one = _select_survivors(zero_metrics, one_metrics, PATHS)
    zero_lanes = tl.cumsum(keep_zero.to(tl.int32), 0) - 1
    one_lanes = PATHS - tl.cumsum(keep_one.to(tl.int32), 0)
    for first in range(0, ROWS, TILE):
        rows = first + tl.arange(0, TILE)[:, None]
        old = tl.load(state + rows * PATHS + tl.arange(0, PATHS)[None, :], rows < ROWS, 0)
        kept = tl.where(rows == METRIC, zero_metrics[None, :], old)
        flipped = tl.where(
            rows == METRIC, one_metrics[None, :], old ^ tl.load(flips + rows, rows < ROWS)
        )
        tl.store(
            new_state + rows * PATHS + zero_lanes[None, :], kept, (rows < ROWS) & keep_zero[None, :]
        )
        tl.store(
            new_state + rows * PATHS + one_lanes[None, :],
            flipped,
            (rows < ROWS) & keep_one[None, :],
        )


@triton.jit
def _walk_tree(
    channel: tl.tensor,
    plan: tl.tensor,
    flips: tl.tensor,
    step_count: tl.tensor,
    llrs: tl.tensor,
    states: tl.tensor,
    LENGTH: tl.constexpr,
    PATHS: tl.constexpr,
    ROWS: tl.constexpr,
    BITS: tl.constexpr,
    TILE: tl.constexpr,
) -> Any:
    """List-decode one word's LLRs `channel [LENGTH]` by the steps of `plan`.

    Returns the offset in `states` of the copy that holds the final paths, and their metrics.
    """
    lanes = tl.arange(0, PATHS)
    for row in range(ROWS):
        tl.store(states + row * PATHS + lanes, 0)
    metrics, state_offset = tl.where(lanes == 0, 0.0, float("inf")), 0 * step_count
    tl.debug_barrier()
    for step in range(step_count):
        operation, level = tl.load(plan + 3 * step), tl.load(plan + 3 * step + 1)
        start, size, state = tl.load(plan + 3 * step + 2), 1 << level, states + state_offset
        half = size >> 1
        if operation == MERGE:
            _merge_partial_sums(state + BITS * PATHS, half, start, PATHS)
        elif (operation == LEFT) | (operation == RIGHT):
            origins = tl.load(state + (ORIGINS + level) * PATHS + lanes)[None, :]
            for first in range(0, half, TILE):
                rows = first + tl.arange(0, TILE)[:, None]
                a = _load_node_llrs(channel, llrs, size, rows, origins, rows < half, LENGTH, PATHS)
                b = _load_node_llrs(
                    channel, llrs, size, half + rows, origins, rows < half, LENGTH, PATHS
                )
                if operation == LEFT:
                    child = tl.maximum(tl.minimum(a, b), -tl.maximum(a, b))
                else:
                    left = _load_partial_sums(
                        state + BITS * PATHS, start + rows, rows < half, PATHS
                    )
                    child = tl.where(left == 0, b + a, b - a)
                tl.store(llrs + (half + rows) * PATHS + lanes[None, :], child, rows < half)
            tl.store(state + (ORIGINS + level - 1) * PATHS + lanes, lanes)
        else:
            flipped_metrics = metrics
            for first in range(0, size, TILE):
                rows = first + tl.arange(0, TILE)[:, None]
                leaf = _load_node_llrs(
                    channel, llrs, size, rows, lanes[None, :], rows < size, LENGTH, PATHS
                )
                metrics += tl.sum(tl.maximum(-leaf, 0.0), 0)
                flipped_metrics += tl.sum(tl.maximum(leaf, 0.0), 0)
            if operation == REPEAT:
                state_offset = ROWS * PATHS - state_offset
                _branch_paths(
                    state,
                    states + state_offset,
                    flips + step * ROWS,
                    metrics,
                    flipped_metrics,
                    PATHS,
                    ROWS,
                    TILE,
                )
                tl.debug_barrier()
                metrics = tl.load(states + state_offset + METRIC * PATHS + lanes).to(
                    tl.float32, bitcast=True
                )
        tl.debug_barrier()
    return state_offset, metrics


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
    """List-decode the `wanted` rows of the LLRs `channels [words, LENGTH]`.

    Writes each decision to `codewords`, `passed` and `means`. `plan` and `flips` are the tables of
    `Layout.tables`, with `count` steps. `llrs` and `states` are working memory.
    """
    program, lanes = tl.program_id(0), tl.arange(0, PATHS)
    llrs += program.to(tl.int64) * LENGTH * PATHS
    states += program.to(tl.int64) * 2 * ROWS * PATHS
    for word in range(program, words, tl.num_programs(0)):
        if tl.load(wanted + word):
            row = tl.cast(word, tl.int64) * LENGTH
            state_offset, metrics = _walk_tree(
                channels + row, plan, flips, count, llrs, states, LENGTH, PATHS, ROWS, BITS, TILE
            )
            passing = tl.load(states + state_offset + SYNDROME * PATHS + lanes) == 0
            any_passed = tl.max(passing.to(tl.int32)) > 0
            best = tl.argmin(tl.where(passing == any_passed, metrics, float("inf")), 0)
            weights = tl.exp(tl.min(metrics) - metrics)
            weights /= tl.sum(weights)
            tl.store(passed + word, any_passed)
            for first in range(0, LENGTH, TILE):
                positions = first + tl.arange(0, TILE)
                bits = _load_partial_sums(
                    states + state_offset + BITS * PATHS,
                    positions[:, None],
                    positions[:, None] < LENGTH,
                    PATHS,
                )
                chosen = tl.sum(tl.where(lanes[None, :] == best, bits, 0), 1)
                tl.store(codewords + row + positions, chosen, positions < LENGTH)
                tl.store(
                    means + row + positions,
                    1 - 2 * tl.sum(bits * weights[None, :], 1),
                    positions < LENGTH,
                )
            tl.debug_barrier()


def launch(
    llrs: Tensor, wanted: Tensor, plan: Tensor, flips: Tensor, layout: Layout
) -> tuple[Tensor, Tensor, Tensor]:
    """Run the kernel on the `wanted [words]` among float32 `llrs [words, length]`.

    Returns the `codewords`, `passed` and `means` of a decision, which are zero for other words.
    """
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


def compile_for_gpu(layout: Layout, architecture: int) -> Any:
    """Compile the kernel for a CUDA architecture, such as 80 for sm_80, without needing a GPU."""
    from triton.backends.compiler import GPUTarget

    types = ["*fp32", "*i1", "*i32", "*i32", "*fp32", "*i32", "*u8", "*i1", "*fp32", "i32", "i32"]
    types += ["constexpr"] * len(layout.constants)
    signature = dict(zip(best_paths.arg_names, types, strict=True))
    aligned = {(n,): [["tt.divisibility", 16]] for n, kind in enumerate(types) if kind[0] == "*"}
    source = triton.compiler.ASTSource(best_paths, signature, layout.constants, aligned)
    return triton.compile(source, GPUTarget("cuda", architecture, 32), layout.options)
