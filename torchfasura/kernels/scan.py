"""The pilot scan by table look-up: one int16 row addition for each byte of a pilot."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchfasura.core.tensors import real_rows
from torchfasura.kernels.compiling import aligned_zeros, numba_kernel
from torchfasura.kernels.threads import in_parallel

# The number of values processed side by side: the real and imaginary parts of 64 antennas.
LANES = 128
# The number of look-up tables used at a time, so that they and a block's sums stay in cache.
TABLES_PER_PASS = 8
# The number of pilots that a thread scans in one call.
PILOTS_PER_BLOCK = 4096


def scan(pilot_bytes: Tensor, received: Tensor) -> Tensor:
    """Compute the energies `‖pᴴR‖²`, `[J]`, of all pilots in one frame `received [n_p, M]`.

    The pilots have samples of ±1±j, and `pilot_bytes [J, bytes]` holds their packed signs.
    """
    return sum_over_antenna_groups(_add_group_energies, pilot_bytes, received)


def sum_over_antenna_groups(
    add_group: Callable[[np.ndarray, Tensor, np.ndarray], None],
    pilot_bytes: Tensor,
    received: Tensor,
) -> Tensor:
    """Sum the pilots' energies `[J]` over groups of 64 antennas, skipping silent groups.

    `add_group(signs, rows, energies)` adds one group's share to `energies`, where `rows` is the
    group's `real_rows`.
    """
    signs = pilot_bytes.contiguous().numpy()
    energies = np.zeros(len(signs), np.float32)
    for group in received.detach().split(LANES // 2, dim=-1):
        if group.any():
            add_group(signs, real_rows(group), energies)
    return torch.from_numpy(energies)


def pad_to_lanes(signs: np.ndarray, scaled: Tensor, steps: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Round the `scaled` rows to int16, and pad them with zeros to the kernels' sizes.

    `steps` is the quantisation step of each column. Returns the rows `[8·bytes, LANES]`, and the
    squared steps `[LANES]`, which weight the lanes in the energy.
    """
    quantised = np.zeros((8 * signs.shape[1], LANES), np.int16)
    quantised[: len(scaled), : len(steps)] = scaled.round().numpy()
    weights = np.zeros(LANES, np.float32)
    weights[: len(steps)] = steps.square().numpy()
    return quantised, weights


def _add_group_energies(signs: np.ndarray, rows: Tensor, energies: np.ndarray) -> None:
    """Quantise the `rows` of up to 64 antennas to int16, and add each pilot's energy in place."""
    # With these steps no signed sum can overflow, even if every entry rounds up.
    steps = rows.abs().sum(0).clamp_min(1e-30) / (32767 - len(rows) / 2)
    quantised, weights = pad_to_lanes(signs, rows / steps, steps)
    in_parallel(
        lambda start, stop: _scan_block(
            signs[start:stop], quantised, weights, energies[start:stop]
        ),
        len(signs),
        PILOTS_PER_BLOCK,
    )


@numba_kernel()
def _tabulate_signed_sums(rows: np.ndarray, table: np.ndarray) -> None:
    """Fill `table [256, LANES]` with all signed sums of 8 `rows`. Index bit b negates row b."""
    table[0] = 0
    for bit in range(8):
        for lane in range(LANES):
            table[0, lane] += rows[bit, lane]
    for bit in range(8):
        row = rows[bit]
        for entry in range(1 << bit):
            source, target = table[entry], table[entry + (1 << bit)]
            for lane in range(LANES):
                target[lane] = source[lane] - 2 * row[lane]


@numba_kernel(fastmath=True)
def _scan_block(
    signs: np.ndarray, quantised: np.ndarray, weights: np.ndarray, energies: np.ndarray
) -> None:
    """Add to `energies [N]` the weighted squared correlations of N pilots with `quantised` rows.

    Each byte of `signs [N, bytes]` picks one of the 256 tabulated sums of its 8 rows.
    """
    sums = aligned_zeros((len(signs), LANES), np.int16)
    tables = aligned_zeros((TABLES_PER_PASS, 256, LANES), np.int16)
    for first in range(0, signs.shape[1], TABLES_PER_PASS):
        for table in range(TABLES_PER_PASS):
            _tabulate_signed_sums(
                quantised[8 * (first + table) : 8 * (first + table + 1)], tables[table]
            )
        for pilot in range(len(signs)):
            a, b, c, d = signs[pilot, first : first + 4]
            e, f, g, h = signs[pilot, first + 4 : first + 8]
            for lane in range(LANES):
                sums[pilot, lane] += (
                    tables[0, a, lane] + tables[1, b, lane] + tables[2, c, lane]
                    + tables[3, d, lane] + tables[4, e, lane] + tables[5, f, lane]
                    + tables[6, g, lane] + tables[7, h, lane]
                )  # fmt: skip
    for pilot in range(len(signs)):
        total = np.float32(0)
        for lane in range(LANES):
            correlation = np.float32(sums[pilot, lane])
            total += weights[lane] * correlation * correlation
        energies[pilot] += total
