"""LMMSE channel estimation from known signals, and the cancellation of those signals."""

import torch
from torch import Tensor

from torchfasura.core.linalg import gram, solve_regularised
from torchfasura.core.precision import with_full_precision_products
from torchfasura.functional.arguments import as_complex, as_real, widen_batch, without_invalid
from torchfasura.functional.modulation import build_signals, correlate, mix


@with_full_precision_products
def lmmse_channels(
    signals: Tensor,
    received: Tensor,
    noise_variance: float | Tensor,
    *,
    valid: Tensor | None = None,
) -> Tensor:
    """The LMMSE estimate of CN(0, 1) channels from known signals: `Ĥ = (XᴴX + σ²I)⁻¹ XᴴY`.

    With pilots as the signals, this is equation (5). With more signals than samples, it is
    computed as `Xᴴ(XXᴴ + σ²I)⁻¹Y`, which is the same, and in double precision.

    Args:
        signals: `[..., C, n]`: the columns of X.
        received: `[..., n, M]`: Y.
        noise_variance: σ²: a number or `[...]`. If it is so small that the matrix is singular in
            the tensors' precision, the result is NaN or meaningless.
        valid: bool `[..., C]`: the signals to use. The others get a channel of zero.

    Returns:
        The channels, complex `[..., C, M]`.

    Example:
        >>> import torch
        >>> from torchfasura.functional import lmmse_channels, mix
        >>> pilots = torch.randn(3, 100, dtype=torch.complex64)
        >>> channels = torch.randn(3, 8, dtype=torch.complex64)
        >>> estimate = lmmse_channels(pilots, mix(pilots, channels), noise_variance=1e-3)
        >>> torch.allclose(estimate, channels, atol=1e-3)
        True
    """
    (signals, received), batch = as_complex(signals=(signals, "C n"), received=(received, "n M"))
    signals = without_invalid(signals, valid, batch)
    noise = as_real("noise_variance", noise_variance, signals, batch)
    if signals.shape[-2] <= signals.shape[-1]:
        return solve_normal_equations(signals, received, noise)
    return correlate(signals, _whiten(signals, received, noise)).to(received.dtype)


def solve_normal_equations(
    signals: Tensor, received: Tensor, noise_variance: Tensor, valid: Tensor | None = None
) -> Tensor:
    """`lmmse_channels` through the `C × C` matrix `XᴴX + σ²I`, with no checks of the arguments."""
    products = gram(signals)
    matched = correlate(signals, received)
    if valid is not None:  # the products are smaller than the signals, and so faster to mask
        products = products * (valid.unsqueeze(-1) & valid.unsqueeze(-2))
        matched = matched * valid.unsqueeze(-1)
    return solve_regularised(products, noise_variance, matched)


@with_full_precision_products
def lmmse_channel_variances(
    signals: Tensor, noise_variance: float | Tensor, *, valid: Tensor | None = None
) -> Tensor:
    """The mean squared error of `lmmse_channels` at each antenna: `diag σ²(XᴴX + σ²I)⁻¹`.

    This is the error of equation (5), which the paper neglects in equation (7).

    Args:
        signals: `[..., C, n]`: the columns of X.
        noise_variance: σ², above 0: a number or `[...]`.
        valid: bool `[..., C]`: the signals to use. The others get a variance of zero.

    Returns:
        Real `[..., C]`, from 0 to 1.

    Example:
        >>> import torch
        >>> from torchfasura.functional import lmmse_channel_variances
        >>> lmmse_channel_variances(3 * torch.eye(2), noise_variance=1.0)  # an SNR of 9
        tensor([0.1000, 0.1000])
    """
    (signals,), batch = as_complex(signals=(signals, "C n"))
    batch = torch.Size(widen_batch(batch, noise_variance, valid))
    signals = without_invalid(signals, valid, batch)
    noise = as_real("noise_variance", noise_variance, signals, batch)
    if signals.shape[-2] <= signals.shape[-1]:
        variances = error_variances(gram(signals), noise)
    else:
        whitened = _whiten(signals, signals.mT, noise)
        variances = (1 - (signals.conj() * whitened.mT).real.sum(-1)).to(noise.dtype)
    return variances if valid is None else variances * valid


def error_variances(products: Tensor, noise_variance: Tensor) -> Tensor:
    """`diag σ²(G + σ²I)⁻¹` `[..., C]`: the errors of an LMMSE filter with Gram matrix G."""
    identity = torch.eye(products.shape[-1], dtype=products.dtype, device=products.device)
    inverse = solve_regularised(products, noise_variance, identity)
    return noise_variance.unsqueeze(-1) * inverse.diagonal(dim1=-2, dim2=-1).real


def nopice_channels(
    pilots: Tensor,
    spreading: Tensor,
    symbols: Tensor,
    received: Tensor,
    noise_variance: float | Tensor,
    *,
    valid: Tensor | None = None,
) -> Tensor:
    """The NOPICE update: channels estimated as if each user's decided symbols were pilots too.

    With the whole signals `x̂_k = (p_k, ŝ_k1·a_k1, …, ŝ_kT·a_kT)`, it is `Ĥ = (X̂ᴴX̂ + σ²I)⁻¹ X̂ᴴY`.
    This is equation (8), with the σ² that the paper's text leaves out.

    Args:
        pilots: `[..., C, n_p]`: p.
        spreading: `[..., C, T, L]`: the sequences a.
        symbols: `[..., C, T]`: ŝ, hard or soft. They are treated as if they were right.
        received: `[..., n_p + T·L, M]`: Y, the pilot samples and then the data samples.
        noise_variance: σ²: a number or `[...]`.
        valid: bool `[..., C]`: the users to use. The others get a channel of zero.

    Returns:
        The channels, complex `[..., C, M]`.

    Example:
        >>> import torch
        >>> from torchfasura.functional import build_signals, mix, nopice_channels
        >>> pilots, spreading, symbols = torch.ones(1, 1), torch.ones(1, 4, 2), torch.ones(1, 4)
        >>> received = mix(build_signals(pilots, spreading, symbols), torch.ones(1, 1))
        >>> nopice_channels(pilots, spreading, symbols, received, noise_variance=1.0)  # 9/(9 + 1)
        tensor([[0.9000+0.j]])
    """
    (pilots, spreading, symbols, received), _ = as_complex(
        pilots=(pilots, "C n_p"),
        spreading=(spreading, "C T L"),
        symbols=(symbols, "C T"),
        received=(received, "n_p+T·L M"),
    )
    signals = build_signals(pilots, spreading, symbols)
    return lmmse_channels(signals, received, noise_variance, valid=valid)


@with_full_precision_products
def cancel(
    signals: Tensor,
    received: Tensor,
    noise_variance: float | Tensor,
    *,
    valid: Tensor | None = None,
) -> Tensor:
    """Subtract known signals through their jointly estimated channels: `R = Y − XĤ`.

    Ĥ is `lmmse_channels` of the same arguments. This is the interference cancellation of section
    III-B6, which passes all users decoded so far and the original received signal.

    Args:
        signals: `[..., C, n]`: the columns of X.
        received: `[..., n, M]`: Y.
        noise_variance: σ²: a number or `[...]`.
        valid: bool `[..., C]`: the signals to subtract.

    Returns:
        The residual R, complex `[..., n, M]`.

    Example:
        >>> import torch
        >>> from torchfasura.functional import cancel, mix
        >>> signals = torch.randn(3, 100, dtype=torch.complex64)
        >>> received = mix(signals, torch.randn(3, 8, dtype=torch.complex64))
        >>> bool(cancel(signals, received, noise_variance=1e-3).abs().max() < 1e-3)
        True
    """
    (signals, received), batch = as_complex(signals=(signals, "C n"), received=(received, "n M"))
    signals = without_invalid(signals, valid, batch)
    return received - mix(signals, lmmse_channels(signals, received, noise_variance))


def _whiten(signals: Tensor, columns: Tensor, noise_variance: Tensor) -> Tensor:
    """`(XXᴴ + σ²I)⁻¹ B` for `signals [..., C, n]` and `columns [..., n, _]`, as complex128.

    The matrix is close to singular if fewer than n signals are valid or strong. Single precision
    would then lose the result.
    """
    signals = signals.to(torch.complex128)
    covariance = signals.mT @ signals.conj()
    return solve_regularised(covariance, noise_variance.double(), columns.to(torch.complex128))
