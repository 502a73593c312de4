"""The symbol estimator slot: the paper's LMMSE filter, and maximum-ratio combining."""

from typing import Protocol

import torch
from torch import Tensor, nn

from torchfasura.core.errors import check_integer, check_number, unknown
from torchfasura.core.linalg import conjugate_gradients, lmmse_sinr, solve_regularised
from torchfasura.core.tensors import energy, power
from torchfasura.scheme import despread, llrs_of, superpose
from torchfasura.stages.values import Candidates, Channels, Round

SOLVERS = ("conjugate-gradients", "cholesky")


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

    Args:
        solver: `conjugate-gradients` over all symbols at once, or the exact and slower `cholesky`.
        tolerance: Relative residual at which conjugate gradients stop.
        steps: The most steps that they take.
    """

    def __init__(
        self, solver: str = "conjugate-gradients", tolerance: float = 0.06, steps: int = 12
    ) -> None:
        super().__init__()
        if solver not in SOLVERS:
            raise unknown("solver", solver, SOLVERS)
        check_number("tolerance", tolerance, 0, 1)
        check_integer("steps", steps, 1, 10_000)
        self.solver, self.tolerance, self.steps = solver, tolerance, steps

    def forward(self, round: Round, candidates: Candidates, channels: Channels) -> Tensor:
        """LLRs `[..., C, n_c]` in the order sent. Positive means bit 0."""
        scheme, data, means = round.scheme, round.data_residual, channels.means
        spreading = round.spreading(candidates)
        chip_energy = scheme.symbol_energy / scheme.spreading_length
        noise = round.noise_variance + chip_energy * channels.variances.sum(-1)
        strengths = scheme.symbol_energy * energy(means)
        if self.solver == "cholesky":
            symbols = _solve_directly(spreading, means, data, noise)
        else:
            ridge = noise.view(*noise.shape, 1, 1)

            def apply(symbols: Tensor) -> Tensor:
                mixed = superpose(spreading, symbols, means)
                return despread(spreading, means, mixed).addcmul(ridge, symbols)

            matched, diagonal = despread(spreading, means, data), strengths.unsqueeze(-1) + ridge
            symbols = conjugate_gradients(apply, matched, diagonal, self.steps, self.tolerance)
        sinr = lmmse_sinr(strengths, scheme.spreading_length * round.antennas, noise)
        return llrs_of(symbols) * (1 + sinr).unsqueeze(-1)


def _solve_directly(spreading: Tensor, means: Tensor, data: Tensor, noise: Tensor) -> Tensor:
    """One Cholesky solve for each symbol, in the smaller of the two spaces."""
    count, slots, chips = spreading.shape[-3:]
    by_slot, noise = spreading.transpose(-3, -2), noise.unsqueeze(-1)
    if count <= chips * means.shape[-1]:
        gram = (by_slot.conj() @ by_slot.mT) * (means.conj() @ means.mT).unsqueeze(-3)
        matched = despread(spreading, means, data).mT.unsqueeze(-1)
        return solve_regularised(gram, noise, matched).squeeze(-1).mT
    columns = (by_slot.unsqueeze(-1) * means.unsqueeze(-2).unsqueeze(-4)).flatten(-2)
    samples = data.reshape(*data.shape[:-2], slots, -1, 1)
    whitened = solve_regularised(columns.mT @ columns.conj(), noise, samples)
    return despread(spreading, means, whitened.reshape(data.shape))


class MaximumRatioCombiner(nn.Module):
    """The matched filter alone, with all other users counted as noise.

    A symbol's two LLRs are the real and imaginary parts of `√8·a_tᴴR_t ĥ*/ν`. Here ν is the power
    of a data sample less the candidate's own share `E_s·‖ĥ‖²/(L·M)`, and at least σ².
    """

    def forward(self, round: Round, candidates: Candidates, channels: Channels) -> Tensor:
        """LLRs `[..., C, n_c]` in the order sent. Positive means bit 0."""
        scheme, data = round.scheme, round.data_residual
        own = (
            scheme.symbol_energy
            * energy(channels.means)
            / (scheme.spreading_length * round.antennas)
        )
        others = power(data).mean((-2, -1)).unsqueeze(-1) - own
        noise = torch.maximum(others, round.noise_variance.unsqueeze(-1))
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
