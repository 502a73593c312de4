"""State evolution: what message passing with cancellation would do on an infinitely large frame.

`docs/coupling.md` gives the recursion, and says where it is wrong.
"""

from collections.abc import Iterator
from functools import cache
from itertools import islice

import numpy as np
from scipy.special import gammaincinv, ndtr

from torchfasura.scheme import Scheme

DECODER_DB = -0.56  # The Eb/N0 in dB at which the decoder gets half of its words right.
DECODER_SLOPE_DB = 0.72  # The width in dB of the decoder's waterfall.
# The range of Eb/N0, in dB, in which a threshold is searched for.
LOWEST_DB = -30.0
HIGHEST_DB = 10.0
STEPS = 100  # The number of steps within which the target must be met.
GAINS = 16  # The number of quantiles that stand for the distribution of a user's channel gain.
SNRS = np.geomspace(1e-3, 50, 200)  # The linear SNRs at which a soft symbol's power is tabulated.


def evolve_state(
    scheme: Scheme, users: int, antennas: int, ebn0_db: np.ndarray, shares: np.ndarray | None = None
) -> Iterator[np.ndarray]:
    """Yield, step after step, the share of all users that is undecoded in each window.

    Each result has shape `[cases, windows]`, and the iterator never ends.

    Args:
        scheme: The sizes, and the window of a coupled scheme.
        users: Users in a frame (K).
        antennas: Receive antennas (M).
        ebn0_db: `[cases]`: the Eb/N0 of each case. All cases run together.
        shares: `[cases, windows]`: the users' shares of the windows, in place of the scheme's.
    """
    windows, scheme_shares = windows_of(scheme)
    shares = scheme_shares if shares is None else shares / shares.sum(-1, keepdims=True)
    noise = 10 ** (-ebn0_db[:, None] / 10) / scheme.message_bits
    gains = gammaincinv(antennas, (np.arange(GAINS) + 0.5) / GAINS) / antennas
    pilot_energy = scheme.pilot_energy
    data_energy = 1 - scheme.pilot_energy
    undecoded = np.ones((len(noise), len(windows), GAINS))
    channel_error, decoded_error, symbol_power = (
        np.full(undecoded.shape[:2], value) for value in (1.0, 1.0, 0.0)
    )
    while True:
        undecoded_power = (undecoded * gains).mean(-1)
        cancellation_error = (1 - undecoded.mean(-1)) * decoded_error
        pilot_interference = (shares * (undecoded_power * channel_error + cancellation_error)).sum(
            -1, keepdims=True
        )
        lane_interference = (
            shares
            * (undecoded_power * (1 - symbol_power * (1 - channel_error)) + cancellation_error)
        ) @ windows
        pilot_snr = pilot_energy / (
            noise + users * pilot_energy * pilot_interference / scheme.pilot_length
        )
        lane_noise = (
            noise + users * data_energy * lane_interference * len(windows) / scheme.data_length
        )
        data_snr = data_energy * (1 / lane_noise) @ windows.T
        channel_error = 1 / (1 + pilot_snr + symbol_power * data_snr)
        decoded_error = 1 / (1 + pilot_snr + data_snr)
        snr = antennas * (1 - channel_error) * data_snr / scheme.symbols
        undecoded_gain = (undecoded_power / undecoded.mean(-1).clip(1e-9)).clip(0.5, 1)
        symbol_power = np.interp(snr * undecoded_gain, SNRS, _soft_symbol_powers())
        decoder_ebn0_db = 10 * np.log10(
            snr[..., None] * gains * scheme.symbols / scheme.payload_bits
        )
        undecoded = np.minimum(undecoded, ndtr((DECODER_DB - decoder_ebn0_db) / DECODER_SLOPE_DB))
        yield shares * undecoded.mean(-1)


def predict_thresholds(
    scheme: Scheme,
    users: int,
    antennas: int,
    target: float,
    steps: int,
    shares: np.ndarray | None = None,
) -> np.ndarray:
    """Bisect for the least Eb/N0 `[cases]` in dB at which P_e meets `target` within `steps`.

    A case that never meets the target gets `HIGHEST_DB`. There is one case for each row of
    `shares [cases, windows]`, or a single case with the scheme's own shares.
    """
    cases = 1 if shares is None else len(shares)
    low = np.full(cases, LOWEST_DB)
    high = np.full(cases, HIGHEST_DB)
    while high[0] - low[0] > 0.02:
        middle = (low + high) / 2
        undecoded = next(
            islice(evolve_state(scheme, users, antennas, middle, shares), steps - 1, None)
        )
        meets_target = undecoded.sum(-1) <= target
        low = np.where(meets_target, low, middle)
        high = np.where(meets_target, middle, high)
    return high


def windows_of(scheme: Scheme) -> tuple[np.ndarray, np.ndarray]:
    """Return how a scheme spreads its energy over the lanes, and its users over the windows.

    The first result, `[windows, lanes]`, is each lane's share of a window's energy. The second,
    `[windows]`, is each window's share of the users.
    """
    lanes = np.arange(scheme.lanes)
    inside = (lanes - lanes[:, None]) % len(lanes) < scheme.window
    return inside / scheme.window, np.array(scheme.shares) / sum(scheme.shares)


@cache
def _soft_symbol_powers() -> np.ndarray:
    """Return the mean square of a soft QPSK symbol at each of `SNRS`."""
    points, weights = np.polynomial.hermite_e.hermegauss(31)
    return np.tanh(SNRS[:, None] + np.sqrt(SNRS)[:, None] * points) @ weights / weights.sum()
