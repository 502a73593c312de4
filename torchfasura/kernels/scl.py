"""Min-sum successive-cancellation list decoding with the paths along the SIMD lanes.

A path stays in its lane until a better one is cloned over it. Cloning copies the packed bits and
one lane pointer per tree level, never LLRs. The LLRs of a node of `size` are rows `size` to
`2·size` of one array.
"""

from typing import Any, NamedTuple

import numpy as np

from torchfasura.kernels.compiling import aligned_zeros, compiled
from torchfasura.kernels.steps import LEFT, MERGE, REPEAT, RIGHT

UNBORN = np.float32(1e30)

kernel = compiled(fastmath=True, error_model="numpy")
f32, u32, u64 = np.float32, np.uint32, np.uint64


class Plan(NamedTuple):
    """What the kernel needs to know of a code."""

    steps: np.ndarray  # int64 [steps, 4]: operation, log2 of node size, first position, CRC term
    taps: int  # the precoder's taps, without the leading one


class Paths(NamedTuple):
    """Working memory, one column for each path."""

    llrs: np.ndarray
    bits: np.ndarray  # packed partial sums, which end as the codeword
    origins: np.ndarray  # per level, the lane that holds this path's LLRs
    registers: np.ndarray  # CRC syndrome, and precoder output still pending
    costs: np.ndarray  # metric with bit 0, with bit 1, the better and the worse
    swaps: np.ndarray


@kernel
def _allocate(length: int, paths: int) -> Paths:
    return Paths(
        aligned_zeros((2 * length, paths), f32),
        aligned_zeros(((length + 31) // 32, paths), u32),
        aligned_zeros((int(np.log2(length) + 1.5), paths), u32),
        aligned_zeros((3, paths), u32),
        aligned_zeros((4, paths), f32),
        np.zeros((2, paths + 1), u32),
    )


@kernel
def _left(llrs: np.ndarray, half: int, alive: int) -> None:
    width = llrs.shape[1]
    flat = llrs.reshape(-1)
    rows, span = (1, half * width) if alive == width else (half, alive)
    for row in range(rows):
        out, gap = u64((half + row) * width), u64(half * width)
        top, low = out + gap, out + gap + gap
        for lane in range(u64(span)):
            a, b = flat[top + lane], flat[low + lane]
            value = min(abs(a), abs(b))
            flat[out + lane] = -value if (a < 0) != (b < 0) else value


@kernel
def _right(
    llrs: np.ndarray, bits: np.ndarray, origins: np.ndarray, half: int, start: int, alive: int
) -> None:
    for row in range(half):
        out, top, low = u64(half + row), u64(2 * half + row), u64(3 * half + row)
        word, mask = u64((start + row) >> 5), u32(1 << ((start + row) & 31))
        for lane in range(alive):
            a = llrs[top, origins[lane]]
            flip = f32(1 - 2 * np.int32(bits[word, lane] & mask != 0))
            llrs[out, lane] = llrs[low, origins[lane]] + flip * a


@kernel
def _merge(bits: np.ndarray, half: int, start: int, alive: int) -> None:
    word = u64(start >> 5)
    if half < 32:
        mask = u32(((1 << half) - 1) << (start & 31))
        for lane in range(alive):
            bits[word, lane] ^= u32(bits[word, lane] >> u32(half)) & mask
    for row in range(word, word + u64(half >> 5)):
        for lane in range(alive):
            bits[row, lane] ^= bits[row + u64(half >> 5), lane]


@kernel
def _precode(
    bits: np.ndarray, pending: np.ndarray, size: int, frozen: int, start: int, alive: int
) -> None:
    """Write the sub-codeword of the precoder's output on a leaf's frozen positions."""
    for lane in range(alive):
        pattern = np.int64(pending[lane]) & ((1 << min(frozen, 32)) - 1)
        pattern ^= (pattern >> 1) & 0x55555555
        pattern ^= (pattern >> 2) & 0x33333333
        pattern ^= (pattern >> 4) & 0x0F0F0F0F
        pattern ^= (pattern >> 8) & 0x00FF00FF
        pattern ^= pattern >> 16
        bits[start >> 5, lane] ^= u32(pattern << (start & 31))
        pending[lane] = np.int64(pending[lane]) >> min(size, 32)


@kernel
def _price(lanes: Paths, size: int, start: int, alive: int) -> None:
    """Add a leaf's cost to each metric: row 0 with its bits as written, row 1 with all flipped."""
    llrs, bits, costs = lanes.llrs, lanes.bits, lanes.costs
    for lane in range(alive):
        costs[1, lane] = costs[0, lane]
    for row in range(size):
        source = u64(size + row)
        word, mask = u64((start + row) >> 5), u32(1 << ((start + row) & 31))
        for lane in range(alive):
            llr = -llrs[source, lane] if bits[word, lane] & mask else llrs[source, lane]
            costs[0, lane] += max(-llr, f32(0))
            costs[1, lane] += max(llr, f32(0))


@kernel
def _cut(better: np.ndarray, worse: np.ndarray, count: int) -> tuple[Any, Any]:
    """Bisect for the `count`-th least cost. Ties for the last place lie in (low, high]."""
    low, high = worse[0], better[0]
    for lane in range(count):
        low, high = min(low, worse[lane]), max(high, better[lane])
    if low >= high:
        return high, high
    low -= 1
    while high - low > 1:
        middle = np.int32(low + (high - low) // 2)
        under = np.int32(0)
        for lane in range(count):
            under = np.int32(under + (better[lane] <= middle) + (worse[lane] <= middle))
        if under == count:
            return middle, middle
        low, high = (middle, high) if under < count else (low, middle)
    return low, high


@kernel
def _pair(better: np.ndarray, worse: np.ndarray, count: int, swaps: np.ndarray) -> Any:
    """List the lanes that die and the lanes whose worse child takes their place."""
    low, high = _cut(better, worse, count)
    dead = born = u64(0)
    for lane in range(count):
        swaps[0, dead], swaps[1, born] = lane, lane
        dead += u64(better[lane] > high)
        born += u64(worse[lane] <= low)
    for lane in range(count if dead != born else 0):
        if dead < born and low < better[lane] <= high:
            swaps[0, dead] = lane
            dead += u64(1)
        if born < dead and low < worse[lane] <= high:
            swaps[1, born] = lane
            born += u64(1)
    return min(dead, born)


@kernel
def _branch(lanes: Paths, size: int, start: int, alive: int, check: int, taps: int) -> int:
    """Decide a leaf's one free bit both ways and keep the best paths. Returns how many."""
    bits, origins, registers, costs = lanes.bits, lanes.origins, lanes.registers, lanes.costs
    count = min(2 * alive, costs.shape[1])
    for lane in range(alive):
        zero, one = costs[0, lane], costs[1, lane]
        registers[2, lane] = u32(0xFFFFFFFF) if one < zero else u32(0)
        costs[0, lane], costs[3, lane] = min(zero, one), max(zero, one)
    for lane in range(alive, count):
        costs[0, lane] = costs[3, lane] = UNBORN
    # Costs are not negative, so their bit patterns sort as they do.
    order = costs.view(np.int32)
    for swap in range(_pair(order[0], order[3], count, lanes.swaps)):
        lane, parent = lanes.swaps[0, swap], lanes.swaps[1, swap]
        for word in range(((start + size - 1) >> 5) + 1):
            bits[word, lane] = bits[word, parent]
        for level in range(len(origins)):
            origins[level, lane] = origins[level, parent]
        registers[0, lane], registers[1, lane] = registers[0, parent], registers[1, parent]
        registers[2, lane] = ~registers[2, parent]
        costs[0, lane] = costs[3, parent]
    for lane in range(count):
        registers[0, lane] ^= registers[2, lane] & u32(check)
        registers[1, lane] ^= registers[2, lane] & u32(taps)
    mask = u32(((1 << min(size, 32)) - 1) << (start & 31))
    for word in range(u64(start >> 5), u64(((start + size - 1) >> 5) + 1)):
        for lane in range(count):
            bits[word, lane] ^= registers[2, lane] & mask
    return count


@kernel
def _search(channel: np.ndarray, plan: Plan, lanes: Paths) -> None:
    """Decode one word. Row 0 of the costs ends as each path's metric, up to a constant."""
    llrs, bits, origins, costs = lanes.llrs, lanes.bits, lanes.origins, lanes.costs
    llrs[len(channel) :, 0] = channel
    bits[:], origins[:], lanes.registers[:], costs[0] = 0, 0, 0, 0
    alive = 1
    for step in range(len(plan.steps)):
        operation, level, start, check = plan.steps[step]
        size = 1 << level
        if operation == MERGE:
            _merge(bits, size // 2, start, alive)
        elif operation in (LEFT, RIGHT):
            if operation == LEFT:
                _left(llrs, size // 2, alive)
            else:
                _right(llrs, bits, origins[level], size // 2, start, alive)
            for lane in range(alive):
                origins[level - 1, lane] = lane
        else:
            if plan.taps:
                _precode(bits, lanes.registers[1], size, size - (operation == REPEAT), start, alive)
            _price(lanes, size, start, alive)
            if operation == REPEAT:
                alive = _branch(lanes, size, start, alive, check, plan.taps)


@kernel
def list_paths(
    llrs: np.ndarray, plan: Plan, codewords: np.ndarray, costs: np.ndarray, passed: np.ndarray
) -> None:
    """Fill in the whole list of each word, in no order."""
    lanes = _allocate(llrs.shape[1], costs.shape[1])
    for word in range(len(llrs)):
        _search(llrs[word], plan, lanes)
        for lane in range(costs.shape[1]):
            costs[word, lane] = lanes.costs[0, lane]
            passed[word, lane] = lanes.registers[0, lane] == 0
            for position in range(llrs.shape[1]):
                bit = lanes.bits[position >> 5, lane] >> (position & 31)
                codewords[word, lane, position] = bit & 1


@kernel
def best_paths(
    llrs: np.ndarray,
    words: np.ndarray,
    plan: Plan,
    paths: int,
    codewords: np.ndarray,
    passed: np.ndarray,
    means: np.ndarray,
) -> None:
    """Fill in the decision and the list's weighted mean for the rows named in `words`."""
    lanes = _allocate(llrs.shape[1], paths)
    bits, costs, weights, syndromes = lanes.bits, lanes.costs[0], lanes.costs[1], lanes.registers[0]
    for word in words:
        _search(llrs[word], plan, lanes)
        best = 0
        for lane in range(paths):
            if (syndromes[lane] != 0, costs[lane]) < (syndromes[best] != 0, costs[best]):
                best = lane
        passed[word] = syndromes[best] == 0
        least, total = costs.min(), f32(0)
        for lane in range(paths):
            weights[lane] = np.exp(max(least - costs[lane], f32(-40)))
            total += weights[lane]
        for position in range(llrs.shape[1]):
            row, mask, ones = position >> 5, u32(1 << (position & 31)), f32(0)
            for lane in range(paths):
                ones += weights[lane] if bits[row, lane] & mask else f32(0)
            codewords[word, position] = bits[row, best] & mask != 0
            means[word, position] = 1 - 2 * ones / total
