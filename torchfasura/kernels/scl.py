"""Min-sum successive-cancellation list decoding, with one path in each SIMD lane.

A path stays in its lane until a better one is cloned over it. Cloning copies the packed bits and
one lane pointer per tree level, never LLRs. The LLRs of a node of `size` are rows `size` to
`2·size` of one array. A node begins at position `start` of the code, and `active` is the number of
lanes that hold a path so far.

A short list would leave most lanes idle, so W words share them: path p of word w is lane `p·W + w`.
"""

from typing import Any, NamedTuple

import numpy as np

from torchfasura.kernels.compiling import aligned_zeros, numba_kernel
from torchfasura.kernels.steps import LEFT, MERGE, REPEAT, RIGHT

# The cost of a lane that holds no path yet, so that any real path replaces it.
EMPTY_LANE_COST = np.float32(1e30)
# The longest list for which several words share the lanes, and the most lanes that they share.
MAX_SHARED_LIST_SIZE, SHARED_LANES = 16, 128
# From this list size on, rows get this many unused lanes. Rows a power of two apart would evict
# each other from the cache.
MIN_PADDED_LIST_SIZE, PADDING_LANES = 256, 16

kernel = numba_kernel(fastmath=True, error_model="numpy")
f32, u32, u64 = np.float32, np.uint32, np.uint64


class Plan(NamedTuple):
    """What the kernel needs to know of a code.

    Attributes:
        steps: int64 `[steps, 4]`: the decoding schedule, with the fields of `polar.schedule.Step`.
        taps: The precoder's taps, without the leading one.
    """

    steps: np.ndarray
    taps: int


class Paths(NamedTuple):
    """The decoder's working memory, with one column, or lane, for each path.

    Attributes:
        llrs: `[2·length, lanes]`: the LLRs of the current node at each level of the tree.
        bits: `[length/32, lanes]`: the packed partial sums, which end as the codeword.
        origins: `[levels, lanes]`: at each level, the lane that holds this path's LLRs.
        registers: `[3, lanes]`: the CRC syndrome, the precoder's pending output, and a mask that
            is all ones if the last bit decided was 1.
        costs: `[4, lanes]`: row 0 is the path metric. At a leaf, row 1 is the metric with bit 1,
            and row 3 the metric of the worse child.
        swaps: `[2, lanes + 1]`: the lanes to overwrite, and the lanes to copy over them.
        outcomes: `[2·lanes]`: one row of a right child's LLRs, for both values of the left bit.
        words: The number of words that share the lanes.
        size: The number of lanes in use once the lists are full.
    """

    llrs: np.ndarray
    bits: np.ndarray
    origins: np.ndarray
    registers: np.ndarray
    costs: np.ndarray
    swaps: np.ndarray
    outcomes: np.ndarray
    words: int
    size: int


@kernel
def words_sharing_lanes(paths: int) -> int:
    """The number of words that are decoded side by side, for a list size of `paths`."""
    return min(SHARED_LANES // paths, 32) if paths <= MAX_SHARED_LIST_SIZE else 1


@kernel
def _allocate_paths(length: int, paths: int, words: int) -> Paths:
    """Allocate working memory for `words` words of `length` bits, with `paths` paths each."""
    width = paths * words + PADDING_LANES * (paths >= MIN_PADDED_LIST_SIZE)
    return Paths(
        aligned_zeros((2 * length, width), f32),
        aligned_zeros(((length + 31) // 32, width), u32),
        aligned_zeros((int(np.log2(length) + 1.5), width), u32),
        aligned_zeros((3, width), u32),
        aligned_zeros((4, width), f32),
        np.zeros((2, width + 1), u32),
        aligned_zeros((2 * width,), f32),
        words,
        paths * words,
    )


@kernel
def _left_child_llrs(llrs: np.ndarray, half: int, active: int) -> None:
    """Compute the LLRs of a left child of size `half` from its parent's, by min-sum, in place."""
    width = llrs.shape[1]
    flat = llrs.reshape(-1)
    rows, span = (1, half * width) if active == width else (half, active)
    for row in range(rows):
        out, gap = u64((half + row) * width), u64(half * width)
        top, low = out + gap, out + gap + gap
        for lane in range(u64(span)):
            a, b = flat[top + lane], flat[low + lane]
            value = min(abs(a), abs(b))
            flat[out + lane] = -value if (a < 0) != (b < 0) else value


@kernel
def _right_child_llrs(lanes: Paths, level: int, start: int, active: int) -> None:
    """Compute the LLRs of a node's right child, given each path's bits of the left child.

    A cloned path must read the node's LLRs from another lane, which is slow. So the loops work on
    whole vectors first, and the cloned paths then pick or recompute their values.
    """
    llrs, bits, origins, outcomes = lanes.llrs, lanes.bits, lanes.origins[level], lanes.outcomes
    half, count, width = 1 << (level - 1), u64(0), u64(llrs.shape[1])
    moved, picks = lanes.swaps[0], lanes.swaps[1]
    is_shared = lanes.words == 1 and 4 * half == len(llrs)  # The root's LLRs are in lane 0.
    for lane in range(u64(0 if is_shared else active)):
        moved[count] = lane
        count += u64(origins[lane] != lane)
    for row in range(half):
        out, top, low = u64(half + row), u64(2 * half + row), u64(3 * half + row)
        word, mask = u64((start + row) >> 5), u32(1 << ((start + row) & 31))
        if is_shared:
            plus, minus = llrs[low, 0] + llrs[top, 0], llrs[low, 0] - llrs[top, 0]
            for lane in range(u64(active)):
                llrs[out, lane] = minus if bits[word, lane] & mask else plus
        elif 4 * count > active:
            for lane in range(u64(active)):
                a, b = llrs[top, lane], llrs[low, lane]
                outcomes[lane], outcomes[width + lane] = b + a, b - a
                picks[lane] = u32(
                    origins[lane] + (u32(width) if bits[word, lane] & mask else u32(0))
                )
            for lane in range(u64(active)):
                llrs[out, lane] = outcomes[picks[lane]]
        else:
            for lane in range(u64(active)):
                a = llrs[top, lane]
                llrs[out, lane] = llrs[low, lane] + (-a if bits[word, lane] & mask else a)
            for place in range(count):
                path = moved[place]
                flip = f32(1 - 2 * np.int32(bits[word, path] & mask != 0))
                llrs[out, path] = llrs[low, origins[path]] + flip * llrs[top, origins[path]]


@kernel
def _merge_partial_sums(bits: np.ndarray, half: int, start: int, active: int) -> None:
    """XOR the right half of a node's packed bits into the left half, each of size `half`."""
    word = u64(start >> 5)
    if half < 32:
        mask = u32(((1 << half) - 1) << (start & 31))
        for lane in range(active):
            bits[word, lane] ^= u32(bits[word, lane] >> u32(half)) & mask
    for row in range(word, word + u64(half >> 5)):
        for lane in range(active):
            bits[row, lane] ^= bits[row + u64(half >> 5), lane]


@kernel
def _write_precoder_bits(
    bits: np.ndarray, pending: np.ndarray, size: int, frozen_count: int, start: int, active: int
) -> None:
    """Write the sub-codeword of the precoder's output on a leaf's first `frozen_count` positions.

    Each path's `pending` output is then shifted past the leaf.
    """
    for lane in range(active):
        pattern = np.int64(pending[lane]) & ((1 << min(frozen_count, 32)) - 1)
        pattern ^= (pattern >> 1) & 0x55555555
        pattern ^= (pattern >> 2) & 0x33333333
        pattern ^= (pattern >> 4) & 0x0F0F0F0F
        pattern ^= (pattern >> 8) & 0x00FF00FF
        pattern ^= pattern >> 16
        bits[start >> 5, lane] ^= u32(pattern << (start & 31))
        pending[lane] = np.int64(pending[lane]) >> min(size, 32)


@kernel
def _add_leaf_costs(lanes: Paths, size: int, start: int, active: int) -> None:
    """Add a leaf's cost to the metrics: row 0 with its bits as written, row 1 with all flipped."""
    llrs, bits, costs = lanes.llrs, lanes.bits, lanes.costs
    for lane in range(active):
        costs[1, lane] = costs[0, lane]
    for row in range(size):
        source = u64(size + row)
        word, mask = u64((start + row) >> 5), u32(1 << ((start + row) & 31))
        for lane in range(active):
            llr = -llrs[source, lane] if bits[word, lane] & mask else llrs[source, lane]
            costs[0, lane] += max(-llr, f32(0))
            costs[1, lane] += max(llr, f32(0))


@kernel
def _find_cost_threshold(better: np.ndarray, worse: np.ndarray, count: int) -> tuple[Any, Any]:
    """Bisect for the `count`-th least cost among the `better` and `worse` children of all paths.

    The costs are int32 bit patterns. Returns `low` and `high`: costs up to `low` survive, costs
    above `high` do not, and those in between tie for the last places.
    """
    low, high = worse[0], better[0]
    for lane in range(count):
        low, high = min(low, worse[lane]), max(high, better[lane])
    if low >= high:
        return high, high
    low -= 1
    while high - low > 1:
        middle = np.int32(low + (high - low) // 2)
        count_below = np.int32(0)
        for lane in range(count):
            count_below = np.int32(count_below + (better[lane] <= middle) + (worse[lane] <= middle))
        if count_below == count:
            return middle, middle
        low, high = (middle, high) if count_below < count else (low, middle)
    return low, high


@kernel
def _pair_replacements(better: np.ndarray, worse: np.ndarray, count: int, swaps: np.ndarray) -> Any:
    """Pair each path that drops out of the list with a path whose worse child replaces it.

    Writes the lanes to overwrite to `swaps[0]` and the lanes to copy to `swaps[1]`, and returns the
    number of pairs.
    """
    low, high = _find_cost_threshold(better, worse, count)
    dropped = cloned = u64(0)
    for lane in range(count):
        swaps[0, dropped], swaps[1, cloned] = lane, lane
        dropped += u64(better[lane] > high)
        cloned += u64(worse[lane] <= low)
    for lane in range(count if dropped != cloned else 0):
        if dropped < cloned and low < better[lane] <= high:
            swaps[0, dropped] = lane
            dropped += u64(1)
        if cloned < dropped and low < worse[lane] <= high:
            swaps[1, cloned] = lane
            cloned += u64(1)
    return min(dropped, cloned)


@kernel
def _pair_replacements_by_word(
    better: np.ndarray, worse: np.ndarray, count: int, lanes: Paths
) -> Any:
    """Do the work of `_pair_replacements` for each of several words that share the lanes.

    The best of the worse children replaces the worst path, until that gains nothing. The costs in
    `better` are updated too. Returns the number of pairs in `lanes.swaps`.
    """
    swaps, words, pairs = lanes.swaps, u64(lanes.words), u64(0)
    for word in range(words):
        while True:
            worst_path = best_child = word
            for lane in range(word + words, u64(count), words):
                worst_path = lane if better[lane] > better[worst_path] else worst_path
                best_child = lane if worse[lane] < worse[best_child] else best_child
            if worse[best_child] >= better[worst_path]:
                break
            swaps[0, pairs], swaps[1, pairs] = worst_path, best_child
            better[worst_path], worse[best_child] = worse[best_child], np.iinfo(np.int32).max
            pairs += u64(1)
    return pairs


@kernel
def _clone_lanes(rows: np.ndarray, swaps: np.ndarray, count: Any) -> None:
    """In every row, copy lane `swaps[1, i]` over lane `swaps[0, i]`, for each i below `count`."""
    for row in range(len(rows)):
        for swap in range(count):
            rows[row, swaps[0, swap]] = rows[row, swaps[1, swap]]


@kernel
def _branch_paths(
    lanes: Paths, size: int, start: int, active: int, crc_term: int, taps: int
) -> int:
    """Decide a leaf's information bit both ways, keep the best paths, and return their number.

    A path that decides 1 XORs `crc_term` into its syndrome and `taps` into its pending output.
    """
    bits, origins, registers, costs = lanes.bits, lanes.origins, lanes.registers, lanes.costs
    count = min(2 * active, lanes.size)
    for lane in range(active):
        cost_of_zero, cost_of_one = costs[0, lane], costs[1, lane]
        registers[2, lane] = u32(0xFFFFFFFF) if cost_of_one < cost_of_zero else u32(0)
        costs[0, lane], costs[3, lane] = (
            min(cost_of_zero, cost_of_one),
            max(cost_of_zero, cost_of_one),
        )
    for lane in range(active, count):
        costs[0, lane] = costs[3, lane] = EMPTY_LANE_COST
    # Costs are not negative, so their bit patterns sort as they do.
    sortable_costs, swaps = costs.view(np.int32), lanes.swaps
    if lanes.words > 1:
        pairs = _pair_replacements_by_word(sortable_costs[0], sortable_costs[3], count, lanes)
    else:
        pairs = _pair_replacements(sortable_costs[0], sortable_costs[3], count, swaps)
        for swap in range(pairs):
            costs[0, swaps[0, swap]] = costs[3, swaps[1, swap]]
    _clone_lanes(bits[: ((start + size - 1) >> 5) + 1], swaps, pairs)
    _clone_lanes(registers, swaps, pairs)
    for level in range(1, len(origins)):
        # A node's LLRs are read again only if this leaf is in its left half.
        if 1 << level > size and not start >> (level - 1) & 1:
            _clone_lanes(origins[level : level + 1], swaps, pairs)
    for swap in range(pairs):
        registers[2, swaps[0, swap]] = ~registers[2, swaps[0, swap]]
    for lane in range(count):
        registers[0, lane] ^= registers[2, lane] & u32(crc_term)
        registers[1, lane] ^= registers[2, lane] & u32(taps)
    mask = u32(((1 << min(size, 32)) - 1) << (start & 31))
    for word in range(u64(start >> 5), u64(((start + size - 1) >> 5) + 1)):
        for lane in range(count):
            bits[word, lane] ^= registers[2, lane] & mask
    return count


@kernel
def _walk_tree(channel: np.ndarray, rows: np.ndarray, plan: Plan, lanes: Paths) -> None:
    """List-decode the given `rows` of the LLRs `channel [words, length]`, side by side.

    Afterwards `lanes` holds each path's codeword, its syndrome, and its metric up to a constant.
    """
    llrs, bits, origins, costs = lanes.llrs, lanes.bits, lanes.origins, lanes.costs
    bits[:], lanes.registers[:], costs[0] = 0, 0, 0
    active = lanes.words
    for word in range(lanes.words):
        values = channel[rows[min(word, len(rows) - 1)]]
        origins[:, word] = word
        for position in range(len(values)):
            llrs[len(values) + position, word] = values[position]
    for number in range(len(plan.steps)):
        operation, level, start, crc_term = plan.steps[number]
        size = 1 << level
        if operation == MERGE:
            _merge_partial_sums(bits, size // 2, start, active)
        elif operation in (LEFT, RIGHT):
            if operation == LEFT:
                _left_child_llrs(llrs, size // 2, active)
            else:
                _right_child_llrs(lanes, level, start, active)
            for lane in range(active):
                origins[level - 1, lane] = lane
        else:
            if plan.taps:
                _write_precoder_bits(
                    bits, lanes.registers[1], size, size - (operation == REPEAT), start, active
                )
            _add_leaf_costs(lanes, size, start, active)
            if operation == REPEAT:
                active = _branch_paths(lanes, size, start, active, crc_term, plan.taps)


@kernel
def list_paths(
    llrs: np.ndarray, plan: Plan, codewords: np.ndarray, costs: np.ndarray, passed: np.ndarray
) -> None:
    """List-decode `llrs [words, length]`, and write out all paths of each word, in no order.

    The outputs are `codewords [words, paths, length]`, and `costs` and `passed`, `[words, paths]`.
    """
    lanes = _allocate_paths(llrs.shape[1], costs.shape[1], 1)
    for word in range(len(llrs)):
        _walk_tree(llrs, np.full(1, word), plan, lanes)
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
    """List-decode the rows of `llrs [_, length]` that `words` names, with a list size of `paths`.

    Writes each decision to the same row of `codewords`, `passed` and `means`.
    """
    group_size = words_sharing_lanes(paths)
    lanes = _allocate_paths(llrs.shape[1], paths, group_size)
    for first in range(0, len(words), group_size):
        rows = words[first : first + group_size]
        _walk_tree(llrs, rows, plan, lanes)
        for place in range(len(rows)):
            row, word_lanes = rows[place], slice(place, lanes.size, group_size)
            bits, costs = lanes.bits[:, word_lanes].copy(), lanes.costs[0, word_lanes].copy()
            passed[row] = _write_decision(
                bits, costs, lanes.registers[0, word_lanes], codewords[row], means[row]
            )


@kernel
def _write_decision(
    bits: np.ndarray, costs: np.ndarray, syndromes: np.ndarray, word: np.ndarray, means: np.ndarray
) -> bool:
    """Write the likeliest path that passes the CRC, or else the likeliest, to `word [length]`.

    `means [length]` gets the paths' signs, averaged by likelihood. `bits [length/32, paths]` holds
    the packed codewords. Returns whether the decision passes the CRC.
    """
    best, paths = 0, len(costs)
    for lane in range(paths):
        if (syndromes[lane] != 0, costs[lane]) < (syndromes[best] != 0, costs[best]):
            best = lane
    weights = np.exp(np.maximum(costs.min() - costs, f32(-40)))
    weights /= weights.sum()
    for first in range(0, len(word), 4):  # Each pass over the paths serves four positions.
        row, mask = u64(first >> 5), u32(1 << (first & 31))
        a = b = c = d = f32(0)
        for lane in range(u64(paths)):
            signs, weight = bits[row, lane], weights[lane]
            a += weight if signs & mask else f32(0)
            b += weight if signs & u32(mask << 1) else f32(0)
            c += weight if signs & u32(mask << 2) else f32(0)
            d += weight if signs & u32(mask << 3) else f32(0)
        for place in range(min(4, len(word))):
            means[first + place] = 1 - 2 * (a, b, c, d)[place]
            word[first + place] = bits[row, best] & (mask << place) != 0
    return bool(syndromes[best] == 0)
