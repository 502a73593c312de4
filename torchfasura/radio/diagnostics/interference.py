"""Finding false messages that a receiver has fitted to interference.

A message's confidence assumes that the residual is spatially white noise. Interference from a few
directions gives some of the 2^B words far more energy than such noise could.
"""

import torch
from scipy.special import betainc
from torch import Tensor

from torchfasura.core.linalg import gram
from torchfasura.core.tensors import energy, power
from torchfasura.scheme import correlate, mix
from torchfasura.stages.user_counter import usable_antenna_count

# Samples count as directional if their effective rank is below this share of white noise's.
DIRECTIONAL_RANK_SHARE = 0.7
RIDGE = 1e-5  # Added to the diagonal of a Gram matrix before it is factorised.


def find_false_messages(y: Tensor, signals: Tensor, message_bits: int) -> Tensor:
    """Mark the decoded `signals [D, n]` that directional interference in `y [n, M]` could explain.

    The weakest words are marked if two things hold. Together they fit no better than as many
    random words would, each chosen as the best of `2^message_bits`. And the frame without the other
    words comes from few directions. The result is bool `[D]`, on the CPU.
    """
    y = y[:, y.any(0)]
    y = _normalise_antennas(y[:, : usable_antenna_count(y, len(y))])
    length, antennas = y.shape
    is_false = torch.zeros(len(signals), dtype=torch.bool)
    if not (antennas and 0 < len(signals) < length - antennas):
        return is_false
    order, contributions, residual = _rank_by_contribution(y, signals)
    surplus_bits = _significance_bits(contributions, residual) - message_bits
    suspects = int(torch.nn.functional.pad(surplus_bits, (1, 0)).cumsum(0).argmin())
    rank = _effective_rank(torch.cat([residual, contributions[:suspects]]))
    rank_of_noise = antennas * length / (antennas + length)
    is_false[order[:suspects]] = rank < DIRECTIONAL_RANK_SHARE * rank_of_noise
    return is_false


def _rank_by_contribution(y: Tensor, signals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Fit `signals [D, n]` to `y [n, M]` by least squares, and order them, weakest first.

    Returns:
        The signals' indices `[D]` in that order, their contributions `[D, M]` in that order, and
        the residual `[n, M]`. A contribution is the component of `y` along the part of a signal
        that is orthogonal to all stronger signals.
    """
    products = gram(signals).cpu().to(torch.complex128)
    correlations = correlate(signals, y).cpu().to(torch.complex128)
    inverse = torch.cholesky_inverse(_ridge_cholesky(products))
    channels = inverse @ correlations
    residual = (y - mix(signals, channels.to(y))).cpu().to(torch.complex128)
    strengths = energy(_whiten(channels, residual)) / inverse.diagonal().real
    order = strengths.argsort(descending=True)
    factor = _ridge_cholesky(products[order][:, order])
    contributions = torch.linalg.solve_triangular(factor, correlations[order], upper=False)
    return order.flip(0), contributions.flip(0), residual


def _significance_bits(contributions: Tensor, residual: Tensor) -> Tensor:
    """Return −log₂ of the chance that a random word contributes as much as each word does, `[D]`.

    Each row of `contributions [D, M]` is compared with `residual [n, M]` and the rows before it.
    A random word's share in their span follows a Beta law, whatever their spatial covariance.
    """
    length, antennas = residual.shape
    count = len(contributions)
    rows = _whiten(contributions, residual)
    gains = torch.linalg.cholesky(torch.eye(count) + rows @ rows.mH).diagonal().real.square()
    degrees_of_freedom = length - count + 1 + torch.arange(count) - antennas
    p_values = betainc(degrees_of_freedom.numpy(), antennas, (1 / gains).clamp_max(1).numpy())
    return -torch.from_numpy(p_values).log2()


def _effective_rank(samples: Tensor) -> float:
    """Return `M² / ‖R‖²`, for the correlation matrix R of the antennas in `samples [N, M]`.

    So many directions of equal power would make the antennas as correlated as they are.
    """
    normalised = _normalise_antennas(samples)
    correlation = normalised.mH @ normalised / len(samples)
    return samples.shape[1] ** 2 / max(float(power(correlation).sum()), 1)


def _normalise_antennas(samples: Tensor) -> Tensor:
    """Scale each antenna of `samples [N, M]` to unit mean power."""
    return samples * power(samples).mean(0).clamp_min(1e-30).rsqrt()


def _whiten(rows: Tensor, residual: Tensor) -> Tensor:
    """Apply to `rows [D, M]` the spatial filter that makes `residual [n, M]` orthonormal."""
    factor = _ridge_cholesky(residual.mH @ residual)
    return torch.linalg.solve_triangular(factor.mH, rows, upper=True, left=False)


def _ridge_cholesky(matrix: Tensor) -> Tensor:
    """Return the lower Cholesky factor of `matrix + RIDGE·I`."""
    factor: Tensor = torch.linalg.cholesky(matrix + RIDGE * torch.eye(len(matrix)))
    return factor
