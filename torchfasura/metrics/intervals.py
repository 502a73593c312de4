"""Confidence intervals over frames, whose users fail together."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv, ndtri, stdtrit

TAIL = 0.025  # on each side of a 95% interval


def rate_interval(rates: ArrayLike, users: float, worst: float = 0.0) -> tuple[float, float]:
    """A 95% interval for the mean of error `rates`, one for each frame of about `users` users.

    It is the Jeffreys interval at the effective sample size that the spread between frames gives
    (Korn and Graubard). Bad frames are rare and heavy, so the upper end adds one more frame, as bad
    as the worst seen or as `worst`. With no errors at all nothing is known of how users fail
    together, and a frame counts as one trial.
    """
    rates = np.asarray(rates, float)
    # P_e can pass 1 when a frame has both misses and false alarms.
    ceiling = 1.0 if rates.size == 0 or rates.mean() < 0.5 or rates.max() <= 1 else 2.0
    if rates.size == 0:
        return 0.0, ceiling
    rates = rates / ceiling
    errors, trials = _effective_counts(rates, users)
    if not errors:
        return 0.0, 1 - TAIL ** (1 / len(rates))
    low = betaincinv(errors + 0.5, trials - errors + 0.5, TAIL)
    worst = max(rates.max(), min(worst / ceiling, 1))
    errors, trials = _effective_counts(np.append(rates, worst), users)
    high = betaincinv(errors + 0.5, trials - errors + 0.5, 1 - TAIL) if errors < trials else 1.0
    return float(low * ceiling), float(high * ceiling)


def _effective_counts(rates: np.ndarray, users: float) -> tuple[float, float]:
    frames, mean = len(rates), min(float(rates.mean()), 1.0)
    if mean in (0, 1) or len(rates) < 3:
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
