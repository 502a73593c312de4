"""A codebook's tables, drawn from a seed.

The draws use only raw integer streams and exactly rounded arithmetic, so that the tables are the
same on every machine and library version. Any change to the tables needs a new `CODEBOOK_VERSION`.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfasura.core.errors import InputError
from torchfasura.core.limits import MAX_ARRAY_BYTES
from torchfasura.scheme.pilots import DftPilots, Pilots, QpskPilots
from torchfasura.scheme.sizes import Scheme

CODEBOOK_VERSION = 1
# The number of spreading sequences in the pool, and for each window of a coupled scheme. Both are
# powers of two, so that a bit mask picks a sequence.
SEQUENCE_POOL_SIZE = 4096
SEQUENCES_PER_WINDOW = 512
# The most interleavers that are drawn. In a larger codebook, indices share them.
MAX_INTERLEAVERS = 2**16
# The numbers of the independent random streams, one for each table.
PILOT_STREAM, SEQUENCE_STREAM, CHOICE_STREAM, FROZEN_STREAM, INTERLEAVER_STREAM = range(5)
WINDOW_STREAM = 5


@dataclass(frozen=True)
class Tables:
    """The tables of a codebook. Index j reads row `j mod rows`, so one row can serve all indices.

    Attributes:
        pilots: The pilot book.
        sequences: Complex `[S, L]`: the pool of spreading sequences.
        choices: Integer `[rows, T]`: the row of `sequences` that spreads each symbol.
        frozen_bytes: uint8 `[rows, bytes]`: the frozen values, least significant bit first.
        interleavers: int16 `[rows, n_c]`: entry i is the codeword bit that is sent i-th.
    """

    pilots: Pilots
    sequences: Tensor
    choices: Tensor
    frozen_bytes: Tensor
    interleavers: Tensor


def draw_tables(scheme: Scheme, seed: int) -> Tables:
    """Draw the tables of `Codebook(scheme, seed)`, or raise `InputError` if they are too large."""
    amplitude = (scheme.pilot_energy / scheme.pilot_length) ** 0.5
    interleaver_count = min(scheme.indices, MAX_INTERLEAVERS)
    size_bytes = scheme.indices * scheme.frozen_bits // 8
    if scheme.pilots == "qpsk":
        size_bytes += scheme.indices * (scheme.pilot_length // 4 + 2 * scheme.symbols)
        size_bytes += 6 * interleaver_count * scheme.code_length
    if size_bytes > MAX_ARRAY_BYTES:
        raise InputError(
            f"this codebook needs {size_bytes / 2**30:.1f} GiB, past the limit of "
            f"{MAX_ARRAY_BYTES // 2**30}: lower index_bits or code_length"
        )
    frozen = _draw_integers(seed, FROZEN_STREAM, scheme.indices, -(-scheme.frozen_bits // 8), "u1")
    if scheme.pilots == "dft":
        keys = _draw_integers(seed, PILOT_STREAM, 1, scheme.indices, "<u8")[0]
        rows = np.sort(np.argsort(keys, kind="stable")[: scheme.pilot_length])
        chip = (scheme.symbol_energy / scheme.spreading_length) ** 0.5
        return Tables(
            DftPilots(torch.from_numpy(rows), scheme.indices, amplitude),
            torch.full((1, scheme.spreading_length), chip, dtype=torch.complex64),
            torch.zeros(1, scheme.symbols, dtype=torch.int16),
            torch.from_numpy(frozen),
            torch.arange(scheme.code_length, dtype=torch.int16).unsqueeze(0),
        )
    signs = _draw_integers(
        seed, PILOT_STREAM, scheme.indices, 8 * -(-scheme.pilot_length // 32), "u1"
    )
    choices = _draw_integers(seed, CHOICE_STREAM, scheme.indices, scheme.symbols, "<i2")
    if scheme.lanes > 1:
        sequences, choices = _draw_windowed_sequences(scheme, seed, choices)
    else:
        sequences = _draw_sequences(scheme, seed, SEQUENCE_POOL_SIZE, scheme.spreading_length)
        choices &= SEQUENCE_POOL_SIZE - 1
    return Tables(
        QpskPilots(torch.from_numpy(signs), scheme.pilot_length, amplitude),
        torch.from_numpy(sequences),
        torch.from_numpy(choices),
        torch.from_numpy(frozen),
        torch.from_numpy(_draw_permutations(interleaver_count, scheme.code_length, seed)),
    )


def _draw_integers(seed: int, stream: int, rows: int, columns: int, dtype: str) -> np.ndarray:
    """Draw uniform integers `[rows, columns]` of `dtype` from one Philox stream of a seed."""
    words = -(-rows * columns * np.dtype(dtype).itemsize // 8)
    raw = np.random.Philox(key=seed << 64 | stream).random_raw(words).astype("<u8", copy=False)
    values = raw.view(dtype)[: rows * columns].reshape(rows, columns)
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _draw_windowed_sequences(
    scheme: Scheme, seed: int, raw_choices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the spreading of a coupled scheme, in which each index uses one window of lanes.

    `raw_choices [J, T]` holds uniform integers. Returns the pool `[L·SEQUENCES_PER_WINDOW, L]`,
    whose sequences are zero outside their window, and each index's rows of the pool, `[J, T]`.
    """
    lanes = scheme.spreading_length
    cumulative_shares = np.cumsum(scheme.shares)
    chips = _draw_sequences(scheme, seed, SEQUENCES_PER_WINDOW, scheme.window)
    in_first_window = np.pad(chips, [(0, 0), (0, lanes - scheme.window)])
    sequences = np.concatenate([np.roll(in_first_window, lane, -1) for lane in range(lanes)])
    draws = _draw_integers(seed, WINDOW_STREAM, scheme.indices, 1, "<u4").astype(np.int64)
    windows = np.searchsorted(
        cumulative_shares, draws * cumulative_shares[-1] >> 32, "right"
    ).astype(np.int16)
    return sequences, (raw_choices & SEQUENCES_PER_WINDOW - 1) + windows * SEQUENCES_PER_WINDOW


def _draw_sequences(scheme: Scheme, seed: int, count: int, chips: int) -> np.ndarray:
    """Draw nearly Gaussian complex sequences `[count, chips]`, each of `scheme.symbol_energy`."""
    # A centred sum of 15 uniform bytes is as good as Gaussian, and never zero.
    terms = _draw_integers(seed, SEQUENCE_STREAM, count, 2 * chips * 15, "u1")
    parts = 2 * terms.reshape(count, -1, 15).sum(-1, dtype=np.int64) - 15 * 255
    scaled = parts * np.sqrt(scheme.symbol_energy / (parts * parts).sum(-1, keepdims=True))
    return scaled.astype(np.float32).view(np.complex64)


def _draw_permutations(rows: int, length: int, seed: int) -> np.ndarray:
    """Draw int16 permutations `[rows, length]` by sorting random keys. `length` is 2^m."""
    # Each key ends in its own position, so no two tie and any sort gives the same order.
    keys = _draw_integers(seed, INTERLEAVER_STREAM, rows, length, "<u4")
    keys &= ~np.uint32(length - 1)
    keys |= np.arange(length, dtype=np.uint32)
    keys.sort(-1)
    keys &= np.uint32(length - 1)
    return keys.astype(np.int16)
