"""A codebook's tables, drawn from a seed.

They use only raw integer streams and exactly rounded arithmetic, so that they are the same
on every machine and library version. A change to them needs a new `CODEBOOK_VERSION`.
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
SEQUENCES, SEQUENCES_A_WINDOW = 4096, 512
WINDOW_STREAM = 5
MOST_INTERLEAVERS = 2**16
PILOT_STREAM, SEQUENCE_STREAM, CHOICE_STREAM, FROZEN_STREAM, INTERLEAVER_STREAM = range(5)


@dataclass(frozen=True)
class Tables:
    """Index j reads row `j mod rows` of each table, so that one row can serve every index."""

    pilots: Pilots
    sequences: Tensor  # complex [sequences, L]
    choices: Tensor  # integer [rows, T]: the sequence of each symbol
    frozen_bytes: Tensor  # uint8 [rows, bytes], least significant bit first
    interleavers: Tensor  # int16 [rows, n_c]: sent bit i is codeword bit interleaver[i]


def draw_tables(scheme: Scheme, seed: int) -> Tables:
    """The tables of `Codebook(scheme, seed)`."""
    amplitude = (scheme.pilot_energy / scheme.pilot_length) ** 0.5
    interleavers = min(scheme.indices, MOST_INTERLEAVERS)
    size = scheme.indices * scheme.frozen_bits // 8
    if scheme.pilots == "qpsk":
        size += scheme.indices * (scheme.pilot_length // 4 + 2 * scheme.symbols)
        size += 6 * interleavers * scheme.code_length
    if size > MAX_ARRAY_BYTES:
        raise InputError(
            f"this codebook needs {size / 2**30:.1f} GiB, past the limit of "
            f"{MAX_ARRAY_BYTES // 2**30}: lower index_bits or code_length"
        )
    frozen = _raw(seed, FROZEN_STREAM, scheme.indices, -(-scheme.frozen_bits // 8), "u1")
    if scheme.pilots == "dft":
        keys = _raw(seed, PILOT_STREAM, 1, scheme.indices, "<u8")[0]
        rows = np.sort(np.argsort(keys, kind="stable")[: scheme.pilot_length])
        chip = (scheme.symbol_energy / scheme.spreading_length) ** 0.5
        return Tables(
            DftPilots(torch.from_numpy(rows), scheme.indices, amplitude),
            torch.full((1, scheme.spreading_length), chip, dtype=torch.complex64),
            torch.zeros(1, scheme.symbols, dtype=torch.int16),
            torch.from_numpy(frozen),
            torch.arange(scheme.code_length, dtype=torch.int16).unsqueeze(0),
        )
    signs = _raw(seed, PILOT_STREAM, scheme.indices, 8 * -(-scheme.pilot_length // 32), "u1")
    choices = _raw(seed, CHOICE_STREAM, scheme.indices, scheme.symbols, "<i2")
    if scheme.lanes > 1:
        sequences, choices = _windowed(scheme, seed, choices)
    else:
        sequences = _draw_sequences(scheme, seed, SEQUENCES, scheme.spreading_length)
        choices &= SEQUENCES - 1
    return Tables(
        QpskPilots(torch.from_numpy(signs), scheme.pilot_length, amplitude),
        torch.from_numpy(sequences),
        torch.from_numpy(choices),
        torch.from_numpy(frozen),
        torch.from_numpy(_draw_permutations(interleavers, scheme.code_length, seed)),
    )


def _raw(seed: int, stream: int, rows: int, columns: int, dtype: str) -> np.ndarray:
    words = -(-rows * columns * np.dtype(dtype).itemsize // 8)
    raw = np.random.Philox(key=seed << 64 | stream).random_raw(words).astype("<u8", copy=False)
    values = raw.view(dtype)[: rows * columns].reshape(rows, columns)
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def _windowed(scheme: Scheme, seed: int, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sequences that are zero outside their window, and choices that keep an index in one."""
    lanes, edges = scheme.spreading_length, np.cumsum(scheme.shares)
    chips = _draw_sequences(scheme, seed, SEQUENCES_A_WINDOW, scheme.window)
    first = np.pad(chips, [(0, 0), (0, lanes - scheme.window)])
    sequences = np.concatenate([np.roll(first, lane, -1) for lane in range(lanes)])
    draws = _raw(seed, WINDOW_STREAM, scheme.indices, 1, "<u4").astype(np.int64)
    windows = np.searchsorted(edges, draws * edges[-1] >> 32, "right").astype(np.int16)
    return sequences, (raw & SEQUENCES_A_WINDOW - 1) + windows * SEQUENCES_A_WINDOW


def _draw_sequences(scheme: Scheme, seed: int, count: int, chips: int) -> np.ndarray:
    # A centred sum of 15 uniform bytes is as good as Gaussian, and never zero.
    terms = _raw(seed, SEQUENCE_STREAM, count, 2 * chips * 15, "u1")
    parts = 2 * terms.reshape(count, -1, 15).sum(-1, dtype=np.int64) - 15 * 255
    scaled = parts * np.sqrt(scheme.symbol_energy / (parts * parts).sum(-1, keepdims=True))
    return scaled.astype(np.float32).view(np.complex64)


def _draw_permutations(rows: int, length: int, seed: int) -> np.ndarray:
    # Each key ends in its own position, so no two tie and any sort gives the same order.
    keys = _raw(seed, INTERLEAVER_STREAM, rows, length, "<u4")
    keys &= ~np.uint32(length - 1)
    keys |= np.arange(length, dtype=np.uint32)
    keys.sort(-1)
    keys &= np.uint32(length - 1)
    return keys.astype(np.int16)
