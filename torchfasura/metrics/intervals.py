"""Confidence intervals over frames, whose users fail together."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv, ndtri, stdtrit

TAIL = 0.025  # on each side of a 95% interval
FEWEST_FRAMES = 3
SKEW = 0.38  # with which `_upper_end` follows the Jeffreys interval for a count of rare errors


def rate_interval(rates: ArrayLike, users: float, worst: float = 0.0) -> tuple[float, float]:
    """A 95% interval for the mean of error `rates`, one for each frame of about `users` users.

    It rests on the spread between frames. Bad frames are rare and heavy, so the upper end adds one
    more frame, as bad as the worst seen or as `worst`. It cannot allow for a kind of frame that was
    not seen at all: `share_interval` bounds those. One more error never lowers the upper end.

    Returns:
        The lower and the upper end.
    """
    rates = np.asarray(rates, float)
    if rates.size == 0:
        return 0.0, 1.0
    # P_e can pass 1 when a frame has both misses and false alarms.
    ceiling = 1.0 if rates.max() <= 1 else 2.0
    scale = 1.0 if rates.mean() < 0.5 else ceiling
    errors, trials = _effective_counts(rates / scale, users)
    low = scale * betaincinv(errors + 0.5, trials - errors + 0.5, TAIL) if errors else 0.0
    if len(rates) < FEWEST_FRAMES:  # which say nothing of the spread, so each is one trial
        return float(low), max(
            c * share_interval(rates.sum() / c, len(rates))[1] for c in {1.0, ceiling}
        )
    trials = len(rates) * max(users, 1)
    independent = share_interval(rates.mean() * trials, trials)[1]
    spread = _upper_end(np.append(rates, max(rates.max(), min(worst, 2.0))))
    return float(low), min(max(independent, spread), ceiling)


def share_interval(count: float, trials: float) -> tuple[float, float]:
    """The exact 95% interval (Clopper and Pearson) for a share seen `count` times in `trials`."""
    low = betaincinv(count, trials - count + 1, TAIL) if 0 < count <= trials else 0.0
    high = betaincinv(count + 1, trials - count, 1 - TAIL) if count < trials else 1.0
    return float(low), float(high)


def _upper_end(rates: np.ndarray) -> float:
    """`m + t·s + SKEW·(t·s)²/m` for the mean m and its standard error s, with Student's t.

    Errors in a good frame narrow the spread, and could lower that. So it is the largest over the
    rates with any number of the best frames taken as clean. Being convex and symmetric, the formula
    is no larger for any other rates below these.
    """
    frames, worst_first = len(rates), np.sort(rates[rates > 0])[::-1]
    means, squares = (np.cumsum(worst_first**power) / frames for power in (1, 2))
    reach = -stdtrit(frames - 1, TAIL) * np.sqrt((squares - means**2).clip(0) / (frames - 1))
    return float(np.max(means + reach + SKEW * reach**2 / means, initial=0))


def _effective_counts(rates: np.ndarray, users: float) -> tuple[float, float]:
    """Errors and independent trials that would spread as these frames do (Korn and Graubard)."""
    frames, mean = len(rates), min(float(rates.mean()), 1.0)
    if mean in (0, 1) or len(rates) < FEWEST_FRAMES:
        return mean * frames, frames
    variance = max(rates.var(ddof=1), mean * (1 - mean) / max(users, 1))
    trials = frames * mean * (1 - mean) / variance * (ndtri(TAIL) / stdtrit(frames - 1, TAIL)) ** 2
    trials = max(trials, frames)
    return mean * trials, trials


def difference_interval(differences: ArrayLike, users: float) -> tuple[float, float]:
    """A 95% Student interval for the mean of paired `differences` in error rate, one a frame.

    One user's worth of difference each way joins the spread, so that agreement on every frame does
    not give an interval of no width.
    """
    differences = np.asarray(differences, float)
    frames = len(differences)
    if frames < 2:
        return -2.0, 2.0
    variance = differences.var(ddof=1) + 2 / max(users, 1) ** 2 / (frames - 1)
    half = -stdtrit(frames - 1, TAIL) * np.sqrt(variance / frames)
    return float(differences.mean() - half), float(differences.mean() + half)
