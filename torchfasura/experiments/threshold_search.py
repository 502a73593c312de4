"""Choosing the Eb/N0 values and the numbers of frames with which to find a threshold."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from torchfasura.experiments.thresholds import CountsByEbn0, ErrorCurve, Search
from torchfasura.metrics import Counts
from torchfasura.metrics.counts import frame_rates

PROBE_USERS = 400  # The users, over all its frames, that a point gets in the first coarse search.


def find_threshold(
    measure: Callable[[float, int, int], Sequence[Counts]], users: int, search: Search
) -> CountsByEbn0:
    """Measure frames near the threshold until its interval is narrow enough.

    The search is deterministic: the same counts lead to the same next point.

    Args:
        measure: Given an Eb/N0, a number of frames and how many of them were asked for before,
            returns the counts of that many frames.
        users: Users in a frame.
        search: The target and the limits.

    Returns:
        All the frames measured, from which `estimate_threshold` gives the threshold.
    """
    curve: dict[float, Sequence[Counts]] = {}

    def misses_target(ebn0_db: float, frames: int) -> bool:
        """Measure a point until it has `frames` frames, and return whether its P_e is too high."""
        measured = len(curve.get(ebn0_db, ()))
        if frames > measured:
            curve[ebn0_db] = measure(ebn0_db, frames, measured)
        return bool(np.add(*frame_rates(curve[ebn0_db])).mean() > search.target)

    probe_frames = min(max(2, PROBE_USERS // max(users, 1)), search.least_frames)
    for ebn0_db in _bracket_threshold(lambda db: misses_target(db, probe_frames), search):
        misses_target(ebn0_db, search.least_frames)
    while point := _choose_next_point(curve, search):
        misses_target(*point)
    return curve


def _snap_to_grid(ebn0_db: float, step: float, search: Search) -> float:
    """Round an Eb/N0 to a multiple of `step`, and clip it to the search's range."""
    return min(max(round(round(ebn0_db / step) * step, 6), search.lowest_db), search.highest_db)


def _bracket_threshold(misses_target: Callable[[float], bool], search: Search) -> set[float]:
    """Return the two neighbouring Eb/N0 values between which P_e crosses the target.

    It takes doubling strides from `search.start_db` until the target is crossed, and then bisects.
    If the strides reach the end of the search's range first, it returns that end alone.
    """
    step = 2 * search.precision_db
    near = _snap_to_grid(search.start_db, step, search)
    upwards = misses_target(near)
    stride = step if upwards else -step
    while True:
        far = _snap_to_grid(near + stride, step, search)
        if far == near or misses_target(far) != upwards:
            break
        near = far
        stride *= 2
    while True:
        middle = _snap_to_grid((near + far) / 2, step, search)
        if not min(near, far) < middle < max(near, far):
            return {near, far}
        if misses_target(middle) == upwards:
            near = middle
        else:
            far = middle


def _choose_next_point(curve: CountsByEbn0, search: Search) -> tuple[float, int] | None:
    """Choose the Eb/N0 and the total frames that best narrow the worse end of the interval.

    Returns None if the interval is narrow enough, or if the search's limits allow no more.
    """
    points = ErrorCurve.of(curve, search.least_frames)
    grid = points.ebn0_db
    step = 2 * search.precision_db
    lower, middle, upper = points.crossing_indices(search.target)
    threshold = points.threshold(search.target, 0)

    # If all points are on one side of the target, extend the range.
    if middle in (0, len(grid)):
        edge = grid[-1] if middle else grid[0]
        beyond = _snap_to_grid(edge + step * len(grid) * (1 if middle else -1), step, search)
        return None if beyond == edge else (beyond, search.least_frames)

    estimate = threshold.ebn0_db
    assert estimate is not None
    gaps = [math.inf if end is None else abs(end - estimate) for end in threshold.interval]
    below, above = grid[middle - 1 : middle + 1]
    if max(gaps) > search.precision_db + 1e-9 and above - below > 1.01 * step:
        return _snap_to_grid((below + above) / 2, step, search), search.least_frames

    for gap, right in sorted(zip(gaps, (lower, upper), strict=True), reverse=True):
        if gap <= search.precision_db + 1e-9:
            continue
        new_db = _ebn0_near_end(points, right, middle, estimate, search)
        if new_db not in grid:
            return new_db, search.least_frames
        # The points between this end and the estimate must come to differ clearly from the target.
        between = grid[max(min(right, middle) - 1, 0) : max(right, middle) + 1]
        if gap > 1.5 * search.precision_db:
            doubtful = grid[min(right, middle) : max(right, middle)]
            distant = [db for db in doubtful if abs(db - estimate) > search.precision_db / 2]
            between = distant or between
        nearest = sorted(between, key=lambda db: abs(db - estimate))[:3]
        ebn0_db = min(nearest, key=lambda db: len(curve[db]) * (1 + abs(db - estimate) / step))
        frames = len(curve[ebn0_db])
        if frames < search.most_frames:
            return ebn0_db, min(math.ceil(1.3 * frames), search.most_frames)
    return None


def _ebn0_near_end(
    points: ErrorCurve, right: int, middle: int, estimate: float, search: Search
) -> float:
    """Propose a new Eb/N0 beside one end of the interval, or an old one if none would help.

    Args:
        points: The points measured so far.
        right: The index of the first point past that end of the interval.
        middle: The index of the first point past the estimate.
        estimate: The estimate of the threshold, in dB.
        search: The target and the limits.
    """
    step = 2 * search.precision_db
    neighbours = points.ebn0_db[max(right - 1, 0) : right + 1]
    first = neighbours[0]
    if len(neighbours) == 1:
        if abs(first - estimate) > 2 * step:  # This point is far enough out, and lacks only frames.
            return first
        return _snap_to_grid(first + (step if right else -step), step, search)
    if neighbours[1] - first > 1.01 * step:
        return _snap_to_grid(sum(neighbours) / 2, step, search)
    if points.is_steep(right) and abs(right - middle) <= 1:
        return _snap_to_grid(sum(neighbours) / 2, step / 2, search)
    return first
