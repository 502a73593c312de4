"""Batched linear MMSE algebra."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfasura.core.fast_path import tuned
from torchfasura.core.tensors import parts_of, power


def gram(signals: Tensor) -> Tensor:
    """`x_iᴴ x_j` `[..., C, C]` of signals `[..., C, n]`."""
    # Its real part is symmetric and its imaginary part antisymmetric, so one real product, of half
    # the arithmetic, holds both.
    both = parts_of(signals * (0.5 - 0.5j)) @ parts_of(signals).mT
    return torch.complex(both + both.mT, both.mT - both)


def solve_regularised(gram: Tensor, noise_variance: Tensor, right: Tensor) -> Tensor:
    """`(G + σ²I)⁻¹ B` for `G [..., C, C]`, `σ² [...]` and `B [..., C, M]`.

    A failed factorisation gives NaN, which the receiver reports, and no host synchronisation.
    """
    matrix = gram.clone()
    matrix.diagonal(dim1=-2, dim2=-1).add_(noise_variance.unsqueeze(-1))
    factor, status = torch.linalg.cholesky_ex(matrix)
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    solution = torch.linalg.solve_triangular(factor.mH, half, upper=True)
    return solution.masked_fill((status != 0).view(*status.shape, 1, 1), torch.nan)


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor], right: Tensor, diagonal: Tensor, steps: int, tolerance: float
) -> Tensor:
    """Solve `apply(x) = right` for each column of `[..., C, T]`, preconditioned by `diagonal`.

    A frame stops moving once its relative residual is under `tolerance`, whatever the rest of the
    batch does. Only the tuned path looks, to leave early.
    """
    solution, residual = torch.zeros_like(right), right
    direction = residual / diagonal
    size = (power(residual) / diagonal).sum(-2, keepdim=True)
    goal = tolerance**2 * size.sum(-1, keepdim=True)
    for _ in range(steps):
        moving = size.sum(-1, keepdim=True) > goal
        if tuned(right) and not moving.any():
            break
        image = apply(direction)
        step = moving * _ratio(size, (direction.conj() * image).real.sum(-2, keepdim=True))
        solution, residual = solution + step * direction, residual - step * image
        size, earlier = (power(residual) / diagonal).sum(-2, keepdim=True), size
        direction = residual / diagonal + _ratio(size, earlier) * direction
    return solution


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    return top / bottom.masked_fill(bottom <= 0, 1)


def lmmse_sinr(energies: Tensor, dimensions: int, noise_variance: Tensor) -> Tensor:
    """Each user's SINR `[..., C]` after an LMMSE filter on random signatures of these energies.

    This is the large-system limit of Tse and Hanly: `γ_k = E_k/τ`, where
    `τ = σ² + Σ_k E_k/(1 + γ_k)/dimensions`. It spares inverting a matrix for its diagonal.
    """
    noise = noise_variance.unsqueeze(-1)
    level = noise + energies.sum(-1, keepdim=True) / dimensions
    for _ in range(6):  # Newton's method, which falls to the root from above
        shares = energies / (level + energies)
        leak = shares.square().sum(-1, keepdim=True) / dimensions
        excess = level * (1 - shares.sum(-1, keepdim=True) / dimensions) - noise
        level = torch.maximum(level - excess / (1 - leak).clamp_min(1e-6), noise)
    return energies / level
