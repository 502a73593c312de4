"""Activity detection by energy, and by the likelihood of the sample covariance."""

import torch
from torch import Tensor

from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.linalg import cholesky_regularised
from torchfasura.core.precision import with_full_precision_products
from torchfasura.core.tensors import energy, real_imag_pairs
from torchfasura.functional.arguments import as_complex, as_real, without_invalid
from torchfasura.functional.modulation import correlate


@with_full_precision_products
def pilot_energy(pilots: Tensor, received: Tensor) -> Tensor:
    """The energy `‖p_kᴴY‖²` that each pilot collects, summed over the antennas.

    This is the first term of the paper's energy detector, equation (4).

    Args:
        pilots: `[..., C, n]`: p.
        received: `[..., n, M]`: Y, the samples in which the pilots were sent.

    Returns:
        Real `[..., C]`.

    Example:
        >>> import torch
        >>> from torchfasura.functional import mix, pilot_energy
        >>> pilots = torch.eye(3)
        >>> received = mix(pilots[1:2], torch.ones(1, 8))  # one user, on 8 antennas
        >>> pilot_energy(pilots, received)
        tensor([0., 8., 0.])
    """
    (pilots, received), _ = as_complex(pilots=(pilots, "C n"), received=(received, "n M"))
    return real_imag_pairs(correlate(pilots, received)).square().sum(-1)


@with_full_precision_products
def data_energy(spreading: Tensor, data: Tensor) -> Tensor:
    """The energy `Σ_t ‖a_ktᴴY_t‖²` that each user's spreading sequences collect from the data.

    This is the second term of the paper's energy detector, equation (4).

    Args:
        spreading: `[..., C, T, L]`: the sequences a.
        data: `[..., T·L, M]`: the data samples, of which `Y_t` is the L rows of symbol t.

    Returns:
        Real `[..., C]`.

    Example:
        >>> import torch
        >>> from torchfasura.functional import data_energy
        >>> spreading = torch.tensor([[[1.0, 1.0]], [[1.0, -1.0]]])  # two users, with T=1 and L=2
        >>> data_energy(spreading, torch.ones(2, 1))
        tensor([4., 0.])
    """
    (spreading, data), _ = as_complex(spreading=(spreading, "C T L"), data=(data, "T·L M"))
    by_symbol = spreading.transpose(-3, -2)
    covariances = symbol_covariances(data, spreading.shape[-2])
    return ((by_symbol.conj() @ covariances) * by_symbol).real.sum((-3, -1))


def symbol_covariances(data: Tensor, symbols: int) -> Tensor:
    """`Y_t Y_tᴴ` `[..., T, L, L]` for each of the T `symbols` in `data [..., T·L, M]`."""
    by_symbol = data.unflatten(-2, (symbols, data.shape[-2] // symbols))
    return by_symbol @ by_symbol.mH


@with_full_precision_products
def covariance_ml(
    pilots: Tensor,
    received: Tensor,
    noise_variance: float | Tensor,
    *,
    iterations: int = 100,
    initial: float | Tensor | None = None,
    valid: Tensor | None = None,
) -> Tensor:
    """The maximum-likelihood estimate of each pilot's received power, from the sample covariance.

    The M columns of Y are CN(0, Σ), with `Σ = Σ_k γ_k p_k p_kᴴ + σ²I`. The powers γ ≥ 0 minimise
    `log det Σ + tr(Σ⁻¹YYᴴ)/M`. This is the detector of Fengler, Haghighatshoar, Jung and Caire
    (IEEE Trans. Inf. Theory, 2021), which the FASURA paper cites in section I-A. Their coordinate
    descent updates one power at a time. This function updates all at once, by a rule that has the
    same stationary points:

        γ_k ← γ_k·‖p_kᴴΣ⁻¹Y‖² / (M·p_kᴴΣ⁻¹p_k)

    Args:
        pilots: `[..., C, n]`: p.
        received: `[..., n, M]`: Y.
        noise_variance: σ²: a number or `[...]`. If it is so small that Σ is singular in the
            tensors' precision, the result is NaN or meaningless.
        iterations: Updates, each of which factorises the `n × n` matrix Σ.
        initial: The powers to start from, above 0: a number or `[..., C]`. By default all pilots
            share the received energy equally.
        valid: bool `[..., C]`: the pilots to use. The others get a power of zero.

    Returns:
        The powers γ, real `[..., C]`. A CN(0, 1) channel has a power of about 1.

    Example:
        >>> import torch
        >>> from torchfasura.functional import covariance_ml, mix
        >>> pilots = torch.eye(2)
        >>> received = mix(pilots[:1], torch.full((1, 8), 2.0))  # one user, of power 4
        >>> covariance_ml(pilots, received, noise_variance=0.5)
        tensor([3.5000, 0.0000])
    """
    check_integer("iterations", iterations, 1, 10**6)
    (pilots, received), batch = as_complex(pilots=(pilots, "C n"), received=(received, "n M"))
    pilots = without_invalid(pilots, valid, batch).expand(*batch, -1, -1)
    received = received.expand(*batch, -1, -1)
    noise = as_real("noise_variance", noise_variance, pilots, batch)
    count = pilots.shape[-2]
    antennas = received.shape[-1]
    is_sent = energy(pilots) > 0
    if initial is None:
        share = energy(received).sum(-1, keepdim=True) / is_sent.sum(-1, keepdim=True).clamp_min(1)
        initial = share / torch.where(is_sent, antennas * energy(pilots), 1)
    elif isinstance(initial, int | float) and initial == 0:
        raise InputError("initial must be above 0, since an update multiplies the powers")
    powers = as_real("initial", initial, pilots, is_sent.shape) * is_sent
    stacked = torch.cat([pilots, received.mT], -2)
    for _ in range(iterations):
        covariance = (pilots * powers.unsqueeze(-1)).mT @ pilots.conj()
        factor, failed = cholesky_regularised(covariance, noise)
        whitened = torch.linalg.solve_triangular(factor, stacked.mT, upper=False).mT
        white_pilots, white_samples = whitened.split([count, antennas], -2)
        observed = energy(correlate(white_pilots, white_samples.mT))
        expected = antennas * energy(white_pilots)
        powers = powers * observed / torch.where(is_sent, expected, 1)
        powers = powers.masked_fill(failed.unsqueeze(-1), torch.nan)
    return powers
