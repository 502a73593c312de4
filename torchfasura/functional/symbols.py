"""LMMSE estimation of spread symbols, given the users' channels."""

import torch
from torch import Tensor

from torchfasura.core.errors import check_integer, check_number, unknown_name_error
from torchfasura.core.linalg import conjugate_gradients, solve_regularised
from torchfasura.core.precision import with_full_precision_products
from torchfasura.core.tensors import energy
from torchfasura.functional.arguments import as_complex, as_real, widen_batch, without_invalid
from torchfasura.functional.channels import error_variances, lmmse_channel_variances
from torchfasura.functional.modulation import despread, superpose

SOLVERS = ("conjugate-gradients", "cholesky")


@with_full_precision_products
def lmmse_symbols(
    spreading: Tensor,
    channels: Tensor,
    data: Tensor,
    noise_variance: float | Tensor,
    *,
    valid: Tensor | None = None,
    solver: str = "cholesky",
    tolerance: float = 1e-4,
    steps: int = 100,
) -> Tensor:
    """The LMMSE estimate of all users' unit-energy symbols: `ŝ_t = (B_tᴴB_t + σ²I)⁻¹ B_tᴴ y_t`.

    `y_t` holds the L·M samples of symbol t, and column k of `B_t` is `a_kt ⊗ h_k`. This is the
    filter for equation (6), in section III-B3.

    Args:
        spreading: `[..., C, T, L]`: the sequences a.
        channels: `[..., C, M]`: h, which is taken to be exact.
        data: `[..., T·L, M]`: the data samples.
        noise_variance: σ²: a number or `[...]`.
        valid: bool `[..., C]`: the users to estimate. The others get symbols of zero.
        solver: `cholesky` is exact. `conjugate-gradients` is approximate, and much faster for
            hundreds of users.
        tolerance: The relative residual at which conjugate gradients stop.
        steps: The most steps that conjugate gradients take.

    Returns:
        The symbols, complex `[..., C, T]`. For their LLRs, pass them to `qpsk_llrs` with
        `lmmse_symbol_variances`.

    Example:
        >>> import torch
        >>> from torchfasura.functional import lmmse_symbols, qpsk_symbols, superpose
        >>> spreading = torch.randn(3, 16, 4, dtype=torch.complex64)  # 3 users, T=16 and L=4
        >>> channels = torch.randn(3, 8, dtype=torch.complex64)
        >>> sent = qpsk_symbols(torch.randint(2, (3, 32)))
        >>> data = superpose(spreading, sent, channels)
        >>> torch.allclose(lmmse_symbols(spreading, channels, data, 1e-4), sent, atol=0.01)
        True
    """
    check_solver(solver, tolerance, steps)
    (spreading, channels, data), batch = as_complex(
        spreading=(spreading, "C T L"), channels=(channels, "C M"), data=(data, "T·L M")
    )
    channels = without_invalid(channels, valid, batch)
    noise = as_real("noise_variance", noise_variance, data, batch)
    if solver == "cholesky" and _is_overloaded(spreading, channels):
        # The matrix to factorise is then close to singular, if few users are valid or strong.
        a, h, y = (values.to(torch.complex128) for values in (spreading, channels, data))
        return solve_by_cholesky(a, h, y, noise.double()).to(data.dtype)
    if solver == "cholesky":
        return solve_by_cholesky(spreading, channels, data, noise)
    energies = energy(spreading) * energy(channels).unsqueeze(-1)
    data = data.expand(*noise.shape, -1, -1)
    return solve_by_conjugate_gradients(
        spreading, channels, data, noise, energies, tolerance, steps
    )


@with_full_precision_products
def lmmse_symbol_variances(
    spreading: Tensor,
    channels: Tensor,
    noise_variance: float | Tensor,
    *,
    valid: Tensor | None = None,
) -> Tensor:
    """The mean squared error of each of `lmmse_symbols`: `diag σ²(B_tᴴB_t + σ²I)⁻¹`.

    Column k of `B_t` is `a_kt ⊗ h_k`, as in equation (6). A symbol's SINR is `1/error − 1`.

    Args:
        spreading: `[..., C, T, L]`: the sequences a.
        channels: `[..., C, M]`: h, which is taken to be exact.
        noise_variance: σ², above 0: a number or `[...]`.
        valid: bool `[..., C]`: the users to estimate. The others keep their prior variance of 1.

    Returns:
        Real `[..., C, T]`, from 0 to 1.

    Example:
        >>> import torch
        >>> from torchfasura.functional import lmmse_symbol_variances
        >>> lmmse_symbol_variances(torch.ones(1, 2, 3), torch.ones(1, 3), 1.0)  # an SNR of 9
        tensor([[0.1000, 0.1000]])
    """
    (spreading, channels), batch = as_complex(
        spreading=(spreading, "C T L"), channels=(channels, "C M")
    )
    batch = torch.Size(widen_batch(batch, noise_variance, valid))
    channels = without_invalid(channels, valid, batch)
    noise = as_real("noise_variance", noise_variance, channels, batch)
    if _is_overloaded(spreading, channels):
        return lmmse_channel_variances(_signatures(spreading, channels), noise.unsqueeze(-1)).mT
    return error_variances(_signature_gram(spreading, channels), noise.unsqueeze(-1)).mT


def check_solver(solver: str, tolerance: float, steps: int) -> None:
    """Refuse an unknown solver, or settings that conjugate gradients cannot use."""
    if solver not in SOLVERS:
        raise unknown_name_error("solver", solver, SOLVERS)
    check_number("tolerance", tolerance, 0, 1)
    check_integer("steps", steps, 1, 10_000)


def solve_by_cholesky(
    spreading: Tensor, channels: Tensor, data: Tensor, noise_variance: Tensor
) -> Tensor:
    """`lmmse_symbols` by one factorisation for each symbol, with no checks of the arguments."""
    noise = noise_variance.unsqueeze(-1)
    if not _is_overloaded(spreading, channels):
        matched = despread(spreading, channels, data).mT.unsqueeze(-1)
        products = _signature_gram(spreading, channels)
        return solve_regularised(products, noise, matched).squeeze(-1).mT
    # The same filter is `B_tᴴ(B_t B_tᴴ + σ²I)⁻¹`, whose matrix is now the smaller one.
    signatures = _signatures(spreading, channels)
    samples = data.unflatten(-2, spreading.shape[-2:]).flatten(-2).unsqueeze(-1)
    whitened = solve_regularised(signatures.mT @ signatures.conj(), noise, samples)
    return despread(spreading, channels, whitened.reshape(*whitened.shape[:-3], *data.shape[-2:]))


def solve_by_conjugate_gradients(
    spreading: Tensor,
    channels: Tensor,
    data: Tensor,
    noise_variance: Tensor,
    energies: Tensor,
    tolerance: float,
    steps: int,
) -> Tensor:
    """`lmmse_symbols` for all symbols at once, with no matrix formed and no checks.

    `energies [..., C, T or 1]` is `‖a_kt‖²·‖h_k‖²`, the diagonal of `B_tᴴB_t`.
    """
    noise = noise_variance[..., None, None]

    def apply_matrix(symbols: Tensor) -> Tensor:
        mixed = superpose(spreading, symbols, channels)
        return despread(spreading, channels, mixed).addcmul(noise, symbols)

    matched = despread(spreading, channels, data)
    return conjugate_gradients(apply_matrix, matched, energies + noise, steps, tolerance)


def _is_overloaded(spreading: Tensor, channels: Tensor) -> bool:
    """Whether there are more users C than the L·M samples that carry one symbol."""
    return spreading.shape[-3] > spreading.shape[-1] * channels.shape[-1]


def _signatures(spreading: Tensor, channels: Tensor) -> Tensor:
    """The columns `a_kt ⊗ h_k` of each `B_t`, as `[..., T, C, L·M]`."""
    by_symbol = spreading.transpose(-3, -2)
    return torch.flatten(by_symbol.unsqueeze(-1) * channels.unsqueeze(-2).unsqueeze(-4), -2)


def _signature_gram(spreading: Tensor, channels: Tensor) -> Tensor:
    """`B_tᴴB_t` `[..., T, C, C]`, as the sequences' Gram matrix times that of the channels."""
    by_symbol = spreading.transpose(-3, -2)
    return (by_symbol.conj() @ by_symbol.mT) * (channels.conj() @ channels.mT).unsqueeze(-3)
