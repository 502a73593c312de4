"""Lower bounds on the Eb/N0 that a target needs. `docs/bounds.md` derives them."""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import entr, gammaincinv, gammaln, logsumexp

from torchfasura.core.errors import check_integer, check_number

MAX_SIZE = 10**9  # The largest B, n, M or K that is accepted.
# The range of Eb/N0, in dB, in which the bound for Gaussian codebooks is searched for.
LOWEST_DB = -60.0
HIGHEST_DB = 60.0


def any_code_bound(message_bits: int, antennas: int, users: int, target: float = 0.05) -> float:
    """The Eb/N0 in dB under which no code and no receiver meets `target`, whatever n is.

    On the Rayleigh channel, with at most K messages returned,

        B·Eb/N0 ≥ Q⁻¹(M, K·2^−B) / P⁻¹(M, ε) − 1

    where P and Q are the regularised lower and upper incomplete gamma functions. It ignores
    interference, so it is loose at high load.

    Args:
        message_bits: Bits in a message (B).
        antennas: Receive antennas (M).
        users: Users in a frame (K).
        target: The error probability to meet (ε).

    Returns:
        The bound in dB, or −inf where a guess would meet the target.
    """
    _check_arguments(target, message_bits=message_bits, users=users)
    check_integer("antennas", antennas, 1, 10**6)
    log_share = math.log(users) - message_bits * math.log(2)
    if log_share >= math.log1p(-target):
        return -math.inf
    orders = np.arange(antennas)

    def log_tail_excess(energy: float) -> float:
        """Return `ln Q(M, energy) − ln(K·2^−B)`. Logarithms keep 2^−B from underflowing."""
        return logsumexp(orders * math.log(energy) - gammaln(orders + 1)) - energy - log_share

    energy = brentq(log_tail_excess, 1e-300, 2 * (antennas - log_share) + 10)
    return 10 * math.log10((energy / gammaincinv(antennas, target) - 1) / message_bits)


def gaussian_codebook_bound(
    message_bits: int, channel_uses: int, antennas: int, users: int, target: float = 0.05
) -> float:
    """The Eb/N0 in dB under which a random Gaussian codebook misses `target`. Others may not.

    On the Rayleigh channel, it is where Fano's inequality for a list of K becomes tight:

        (1 − ε)·(B − log₂K) − h₂(ε) ≤ (M/K)·(n·log₂(1 + KP) − E[log₂det(I + XᴴX)])

    X is n × K with CN(0, P) entries, `P = B·(Eb/N0)/n`, and h₂ is the binary entropy. The mean is
    taken by the Marchenko-Pastur law, which holds for large n.

    Args:
        message_bits: Bits in a message (B).
        channel_uses: Complex samples in a frame (n).
        antennas: Receive antennas (M).
        users: Users in a frame (K).
        target: The error probability to meet (ε).

    Returns:
        The bound in dB. It is inf if even 60 dB is too little, and −inf if −60 dB is not ruled out.
    """
    _check_arguments(
        target, message_bits=message_bits, channel_uses=channel_uses, antennas=antennas, users=users
    )
    needed = (1 - target) * (message_bits * math.log(2) - math.log(users))
    needed -= entr(target) + entr(1 - target)

    def information_margin(ebn0_db: float) -> float:
        """Return the right side of the inequality minus its left side, in nats."""
        power = message_bits * 10 ** (ebn0_db / 10) / channel_uses
        total = channel_uses * math.log1p(users * power)
        return (
            antennas / users * (total - mean_log_determinant(channel_uses, users, power)) - needed
        )

    if information_margin(LOWEST_DB) >= 0:
        return -math.inf
    if information_margin(HIGHEST_DB) < 0:
        return math.inf
    return float(brentq(information_margin, LOWEST_DB, HIGHEST_DB))


def mean_log_determinant(channel_uses: int, users: int, power: float) -> float:
    """`𝔼 ln det(I + XᴴX)` for an n × K matrix of CN(0, `power`), by the Marchenko-Pastur law."""
    snr = channel_uses * power
    load = users / channel_uses
    edges = (math.sqrt(snr * (1 + side * math.sqrt(load)) ** 2 + 1) for side in (1, -1))
    overlap = 4 * load * (snr / sum(edges)) ** 2
    per_channel_use = (
        load * math.log1p(snr - overlap) + math.log1p(snr * load - overlap) - overlap / snr
    )
    return channel_uses * per_channel_use


def _check_arguments(target: float, **sizes: int) -> None:
    """Raise `InputError` unless `target` is a probability and each size a positive integer."""
    check_number("target", target, 1e-12, 0.999)
    for name, size in sizes.items():
        check_integer(name, size, 1, MAX_SIZE)
