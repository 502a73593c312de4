"""Reliability orders: the positions of a polar code, from least to most reliable."""

import math

import numpy as np

from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.limits import MAX_CODE_LENGTH


def tree_depth(length: int) -> int:
    """log2 of a code length, which must be a power of two."""
    check_integer("code_length", length, 1, MAX_CODE_LENGTH)
    if length & (length - 1):
        raise InputError(f"code_length must be a power of two, got {length}")
    return int(length).bit_length() - 1


def polarization_weight(length: int, beta: float = 2**0.25) -> list[int]:
    """All `length` positions, least reliable first, by their polarization weight.

    Position i weighs `Σ_k b_k·β^k`, where `b_k` is bit k of i. `length` is a power of two.
    """
    digits = range(tree_depth(length))
    return sorted(range(length), key=lambda i: sum(beta**k for k in digits if i >> k & 1))


def gaussian_approximation(length: int, snr_db: float) -> list[int]:
    """All `length` positions, least reliable first, by density evolution with Gaussian LLRs.

    The channel is BPSK in white Gaussian noise at an Es/N0 of `snr_db` dB, so its LLRs have mean
    `4·Es/N0`. `length` is a power of two.
    """
    means = np.array([4 * 10 ** (snr_db / 10)])
    for _ in range(tree_depth(length)):
        means = np.stack([_check_node_means(means), 2 * means], -1).ravel()
    return [int(position) for position in np.argsort(means, kind="stable")]


def _check_node_means(means: np.ndarray) -> np.ndarray:
    """The mean LLR of the XOR of two bits whose LLRs are Gaussian with the same `means`.

    `E[tanh(LLR/2)]` is squared by the XOR, and is tabulated. Very small and very large means use
    the asymptotic formulas.
    """
    grid = np.geomspace(1e-3, 60, 400)
    nodes, weights = np.polynomial.hermite_e.hermegauss(101)
    llrs = grid[:, None] + np.sqrt(2 * grid)[:, None] * nodes
    mean_tanh = np.tanh(llrs / 2) @ weights / weights.sum()
    interpolated = np.interp(np.interp(means, grid, mean_tanh) ** 2, mean_tanh, grid)
    return np.select(
        [means < 0.05, means > 30], [means**2 / 2, means - 4 * math.log(2)], interpolated
    )
