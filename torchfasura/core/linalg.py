"""Batched linear MMSE algebra."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchfasura.core.fast_path import on_fast_path
from torchfasura.core.tensors import real_imag_pairs


def gram(signals: Tensor) -> Tensor:
    """`x_iᴴ x_j` `[..., C, C]` of signals `[..., C, n]`."""
    # Its real part is symmetric and its imaginary part antisymmetric, so one real product, of half
    # the arithmetic, holds both.
    both = real_imag_pairs(signals * (0.5 - 0.5j)) @ real_imag_pairs(signals).mT
    return torch.complex(both + both.mT, both.mT - both)


def cholesky_regularised(matrix: Tensor, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
    """The lower Cholesky factor of `G + σ²I`, for `G [..., C, C]` and `σ² [...]`.

    It also returns bool `[...]`, which is true where the factorisation failed. Raising an error
    instead would make the host wait for a GPU.
    """
    batch = np.broadcast_shapes(matrix.shape[:-2], noise_variance.shape)
    matrix = matrix.expand(*batch, -1, -1).clone()
    matrix.diagonal(dim1=-2, dim2=-1).add_(noise_variance.unsqueeze(-1))
    factor, status = torch.linalg.cholesky_ex(matrix)
    return factor, status != 0


def solve_regularised(gram: Tensor, noise_variance: Tensor, right: Tensor) -> Tensor:
    """`(G + σ²I)⁻¹ B` for `G [..., C, C]`, `σ² [...]` and `B [..., C, M]`.

    A failed factorisation gives NaN, which the receiver reports, and no host synchronisation.
    """
    factor, failed = cholesky_regularised(gram, noise_variance)
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    solution = torch.linalg.solve_triangular(factor.mH, half, upper=True)
    return solution.masked_fill(failed[..., None, None], torch.nan)


def conjugate_gradients(
    apply: Callable[[Tensor], Tensor], right: Tensor, diagonal: Tensor, steps: int, tolerance: float
) -> Tensor:
    """Solve `apply(x) = right` for each column of `[..., C, T]`, preconditioned by `diagonal`.

    A frame stops moving once its relative residual is under `tolerance`, whatever the rest of the
    batch does. Only the fast path looks, to leave early.
    """
    solution, residual = torch.zeros_like(right), right
    direction = residual / diagonal
    size = _inner(residual, direction)
    goal = tolerance**2 * size.sum(-1, keepdim=True)
    for _ in range(min(steps, right.shape[-2])):  # C steps solve it exactly
        moving = size.sum(-1, keepdim=True) > goal
        if on_fast_path(right) and not moving.any():
            break
        image = apply(direction)
        step = moving * _ratio(size, _inner(direction, image))
        solution = solution.addcmul(step, direction)
        residual = residual.addcmul(step, image, value=-1)
        scaled = residual / diagonal
        size, earlier = _inner(residual, scaled), size
        direction = scaled.addcmul(_ratio(size, earlier), direction)
    return solution


def _inner(first: Tensor, second: Tensor) -> Tensor:
    products = torch.view_as_real(first) * torch.view_as_real(second)
    if on_fast_path(first):  # there, two sums are faster than one over both axes
        return products.sum(-3, keepdim=True).sum(-1)
    return products.sum((-3, -1)).unsqueeze(-2)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    return top / torch.nn.functional.threshold(bottom, 0, 1)


def lmmse_sinr(energies: Tensor, dimensions: int, noise_variance: Tensor) -> Tensor:
    """Each user's SINR `[..., C]` after an LMMSE filter on random signatures of these energies.

    This is the large-system limit of Tse and Hanly: `γ_k = E_k/τ`, where
    `τ = σ² + Σ_k E_k/(1 + γ_k)/dimensions`. It spares inverting a matrix for its diagonal.
    """
    noise = dimensions * noise_variance.unsqueeze(-1)
    level = (noise + energies.sum(-1, keepdim=True)) / dimensions
    for _ in range(6):  # Newton's method, which falls to the root from above
        shares = energies / (level + energies)
        first, second = shares.sum(-1, keepdim=True), shares.square().sum(-1, keepdim=True)
        level = noise.addcmul(level, first - second) / (dimensions - second).clamp_min(1e-3)
    return energies / level


def equal_energy_sinr(
    energy: float, users: Tensor, dimensions: int, noise_variance: Tensor
) -> Tensor:
    """`lmmse_sinr` `[...]` of `users [...]` with one energy, where τ is a quadratic's root."""
    half = (noise_variance + energy * (users / dimensions - 1)) / 2
    reach = half.abs() + (half.square() + energy * noise_variance).sqrt()
    return torch.where(half > 0, energy / reach, reach / noise_variance)
