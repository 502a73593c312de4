"""State evolution: what message passing with cancellation would do on a frame of endless size.

`docs/coupling.md` gives the recursion, and says where it is wrong.
"""

from collections.abc import Iterator
from functools import cache
from itertools import islice

import numpy as np
from scipy.special import gammaincinv, ndtr

from torchfasura.scheme import Scheme

DECODER_DB, DECODER_SLOPE_DB = -0.56, 0.72
"""The Eb/N0 at which the decoder gets half of its words, and the width of its waterfall."""
LOWEST_DB, HIGHEST_DB, STEPS = -30.0, 10.0, 100
GAINS = 16  # quantiles of a user's channel gain
SNRS = np.geomspace(1e-3, 50, 200)


def evolve(
    scheme: Scheme, users: int, antennas: int, ebn0_db: np.ndarray, shares: np.ndarray | None = None
) -> Iterator[np.ndarray]:
    """After each step, the share of all users that is in each window and not yet decoded.

    Args:
        scheme: Its sizes, and its window if it is coupled.
        users: K.
        antennas: M.
        ebn0_db: `[cases]`, all of which run together.
        shares: `[cases, windows]`, in place of the scheme's.
    """
    windows, own = windows_of(scheme)
    shares = own if shares is None else shares / shares.sum(-1, keepdims=True)
    noise = 10 ** (-ebn0_db[:, None] / 10) / scheme.message_bits
    gains = gammaincinv(antennas, (np.arange(GAINS) + 0.5) / GAINS) / antennas
    pilot, data = scheme.pilot_energy, 1 - scheme.pilot_energy
    waiting = np.ones((len(noise), len(windows), GAINS))
    error, decoded_error, certainty = (
        np.full(waiting.shape[:2], value) for value in (1.0, 1.0, 0.0)
    )
    while True:
        left = (waiting * gains).mean(-1)
        of_decoded = (1 - waiting.mean(-1)) * decoded_error
        on_pilots = (shares * (left * error + of_decoded)).sum(-1, keepdims=True)
        on_lanes = (shares * (left * (1 - certainty * (1 - error)) + of_decoded)) @ windows
        pilot_snr = pilot / (noise + users * pilot * on_pilots / scheme.pilot_length)
        levels = noise + users * data * on_lanes * len(windows) / scheme.data_length
        data_snr = data * (1 / levels) @ windows.T
        error = 1 / (1 + pilot_snr + certainty * data_snr)
        decoded_error = 1 / (1 + pilot_snr + data_snr)
        snr = antennas * (1 - error) * data_snr / scheme.symbols
        their_gain = (left / waiting.mean(-1).clip(1e-9)).clip(0.5, 1)
        certainty = np.interp(snr * their_gain, SNRS, _certainties())
        seen_db = 10 * np.log10(snr[..., None] * gains * scheme.symbols / scheme.payload_bits)
        waiting = np.minimum(waiting, ndtr((DECODER_DB - seen_db) / DECODER_SLOPE_DB))
        yield shares * waiting.mean(-1)


def thresholds(
    scheme: Scheme,
    users: int,
    antennas: int,
    target: float,
    steps: int,
    shares: np.ndarray | None = None,
) -> np.ndarray:
    """The least Eb/N0 `[cases]` at which `target` is met within `steps`, or `HIGHEST_DB`."""
    cases = 1 if shares is None else len(shares)
    low, high = np.full(cases, LOWEST_DB), np.full(cases, HIGHEST_DB)
    while high[0] - low[0] > 0.02:
        middle = (low + high) / 2
        waiting = next(islice(evolve(scheme, users, antennas, middle, shares), steps - 1, None))
        met = waiting.sum(-1) <= target
        low, high = np.where(met, low, middle), np.where(met, middle, high)
    return high


def windows_of(scheme: Scheme) -> tuple[np.ndarray, np.ndarray]:
    """The share of each window's energy in each lane, and the share of the users in each window."""
    lanes = np.arange(scheme.lanes)
    inside = (lanes - lanes[:, None]) % len(lanes) < scheme.window
    return inside / scheme.window, np.array(scheme.shares) / sum(scheme.shares)


@cache
def _certainties() -> np.ndarray:
    """The mean square of a soft QPSK symbol, at each of `SNRS`."""
    points, weights = np.polynomial.hermite_e.hermegauss(31)
    return np.tanh(SNRS[:, None] + np.sqrt(SNRS)[:, None] * points) @ weights / weights.sum()
