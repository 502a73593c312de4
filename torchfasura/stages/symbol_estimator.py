"""The symbol estimator slot: the paper's LMMSE filter, and maximum-ratio combining."""

from typing import Protocol

import torch
from torch import Tensor, nn

from torchfasura.core.linalg import lmmse_sinr
from torchfasura.core.modules import format_arguments
from torchfasura.core.precision import with_full_precision_products
from torchfasura.core.tensors import energy, power
from torchfasura.functional import despread
from torchfasura.functional.symbols import (
    check_solver,
    solve_by_cholesky,
    solve_by_conjugate_gradients,
)
from torchfasura.scheme import llrs_of
from torchfasura.stages.values import Candidates, Channels, Round


class SymbolEstimator(Protocol):
    """The slot that estimates the candidates' coded bits, given their channels.

    It is called as `symbol_estimator(round, candidates, channels)`. It returns calibrated LLRs,
    real `[..., C, n_c]` in the order sent. Positive means bit 0.
    """

    def __call__(self, round: Round, candidates: Candidates, channels: Channels) -> Tensor: ...


class SymbolLmmse(nn.Module):
    """The paper's LMMSE estimate of all candidates' symbols: `ŝ_t = (B_tᴴB_t + νI)⁻¹ B_tᴴ r_t`.

    `r_t` holds the L·M samples of symbol t, and column k of `B_t` is `a_tk ⊗ ĥ_k`. The channel
    estimates' errors count as noise: `ν = σ² + (E_s/L)·Σ_k variances_k`. A symbol's two LLRs are
    the real and imaginary parts of `√8·(1 + SINR_k)·ŝ_tk`, with the large-system SINR.
    The filter is `torchfasura.functional.lmmse_symbols`, with ν as its noise variance.

    Args:
        solver: `conjugate-gradients` over all symbols at once, or the exact and slower `cholesky`.
        tolerance: Relative residual at which conjugate gradients stop.
        steps: The most steps that conjugate gradients take.
    """

    extra_repr = format_arguments

    def __init__(
        self, solver: str = "conjugate-gradients", tolerance: float = 0.06, steps: int = 12
    ) -> None:
        super().__init__()
        check_solver(solver, tolerance, steps)
        self.solver = solver
        self.tolerance = tolerance
        self.steps = steps

    @with_full_precision_products
    def forward(self, round: Round, candidates: Candidates, channels: Channels) -> Tensor:
        """LLRs `[..., C, n_c]` in the order sent. Positive means bit 0."""
        scheme = round.scheme
        data = round.data_residual
        means = channels.means
        spreading = round.spreading(candidates)
        chip_energy = scheme.symbol_energy / scheme.spreading_length
        noise = round.noise_variance + chip_energy * channels.variances.sum(-1)
        energies = scheme.symbol_energy * energy(means)
        if self.solver == "cholesky":
            symbols = solve_by_cholesky(spreading, means, data, noise)
        else:
            symbols = solve_by_conjugate_gradients(
                spreading, means, data, noise, energies.unsqueeze(-1), self.tolerance, self.steps
            )
        sinr = lmmse_sinr(energies, scheme.spreading_length * round.antennas, noise)
        return llrs_of(symbols) * (1 + sinr).unsqueeze(-1)


class MaximumRatioCombiner(nn.Module):
    """The matched filter alone, with all other users counted as noise.

    A symbol's two LLRs are the real and imaginary parts of `√8·a_tᴴR_t ĥ*/ν`. Here ν is the power
    of a data sample less the candidate's own share `E_s·‖ĥ‖²/(L·M)`, and at least σ². The
    matched filter is `torchfasura.functional.despread`.
    """

    def forward(self, round: Round, candidates: Candidates, channels: Channels) -> Tensor:
        """LLRs `[..., C, n_c]` in the order sent. Positive means bit 0."""
        scheme = round.scheme
        data = round.data_residual
        samples_per_symbol = scheme.spreading_length * round.antennas
        own_power = scheme.symbol_energy * energy(channels.means) / samples_per_symbol
        interference = power(data).mean((-2, -1)).unsqueeze(-1) - own_power
        noise = torch.maximum(interference, round.noise_variance.unsqueeze(-1))
        matched = despread(round.spreading(candidates), channels.means, data)
        return llrs_of(matched) / noise.unsqueeze(-1)


class NoSymbols(nn.Module):
    """Estimates nothing: every LLR is zero.

    The receiver's loop uses it in place of the symbol estimator, which it skips when the refiner
    has `makes_own_estimates = True`.
    """

    def forward(self, round: Round, candidates: Candidates, channels: Channels) -> Tensor:
        """Real zeros `[..., C, n_c]`."""
        return channels.variances.new_zeros(*candidates.valid.shape, round.scheme.code_length)
