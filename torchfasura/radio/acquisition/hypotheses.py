"""Ranking the starts and carrier offsets at which a frame may lie, before any pilot is scanned."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfasura.radio.acquisition.centring import STEP_CYCLES
from torchfasura.radio.demodulation import Capture, Place

# The magnitude of the prefix correlation beyond which it is trusted no further, since the users'
# own offsets then blur it more than noise does.
MAX_TRUSTED_PREFIX = 12.0
# The bonus in log-odds for a start in step with the nearest frame, and again for its carrier.
NEIGHBOUR_NATS = 6.0


class SearchWindow(NamedTuple):
    """The S consecutive samples at which one frame may start, and the evidence for each.

    Attributes:
        row: The row of the recording.
        starts: `[S]`: the numbers of those samples.
        samples: `[S + length − 1, M]`: the cleaned samples from the first start on.
        edge_scores: `[S]`: `ActivityMeter.edge_scores`, interpolated to each start.
        prefix_correlations: Complex `[S]`, from `ActivityMeter.prefix_correlations`.
        prefix_peaks: `[S]`: the largest magnitude of that correlation within half an OFDM symbol.
    """

    row: int
    starts: np.ndarray
    samples: Tensor
    edge_scores: np.ndarray
    prefix_correlations: np.ndarray
    prefix_peaks: np.ndarray


def likeliest_places(
    capture: Capture,
    window: SearchWindow,
    start_log_odds: np.ndarray,
    expected_hz: float,
    count: int,
) -> Iterator[Place]:
    """Yield up to `count` hypotheses of a frame's start and carrier offset, likeliest first.

    On OFDM, `start_log_odds` picks the symbol at which the frame starts. The cyclic prefixes pick
    the sample within that symbol, and their phase picks the carrier offset.

    Args:
        capture: Gives the grid, and the middle of the range of carrier offsets.
        window: The starts to choose from.
        start_log_odds: `[S]`: the evidence for each start, without that of the prefixes. A start
            with −∞ is ruled out.
        expected_hz: The carrier offset of the nearest frame, which is favoured.
        count: The most places to yield.
    """
    grid = capture.grid
    carriers_hz = np.zeros(1)
    carrier_log_odds = np.zeros(1)
    derotations = np.ones(1)
    starts_per_scan = 1
    if grid is not None:
        steps = np.arange(-grid.symbols * 3, grid.symbols * 3 + 1)
        carriers_hz = expected_hz + steps * STEP_CYCLES / grid.duration_s
        is_in_range = abs(carriers_hz - capture.carrier_hz) <= grid.spacing_hz / 2
        carriers_hz = carriers_hz[is_in_range]
        carrier_log_odds = NEIGHBOUR_NATS * (steps[is_in_range] == 0)
        derotations = np.exp(-2j * np.pi * carriers_hz / grid.spacing_hz)
        starts_per_scan = max(int(STEP_CYCLES * grid.fft_size / grid.subcarriers), 1)
    weights = 2 * np.minimum(window.prefix_peaks, MAX_TRUSTED_PREFIX) ** 2
    correlations = window.prefix_correlations / np.maximum(window.prefix_peaks, 1e-30)
    order = np.argsort(-(start_log_odds + weights * (abs(correlations) - 1)))
    # One scan covers several neighbouring starts, so only the best of each such group is kept.
    _, best_of_groups = np.unique(order // starts_per_scan, return_index=True)
    picks = order[np.sort(best_of_groups)[:count], None]
    prefix_log_odds = weights[picks] * ((correlations[picks] * derotations).real - 1)
    log_odds = start_log_odds[picks] + prefix_log_odds + carrier_log_odds
    for flat_index in np.argsort(-log_odds, axis=None)[:count]:
        pick, carrier = divmod(int(flat_index), len(carriers_hz))
        if log_odds[pick, carrier] > -math.inf:
            yield Place(int(window.starts[picks[pick, 0]]), window.row, float(carriers_hz[carrier]))
