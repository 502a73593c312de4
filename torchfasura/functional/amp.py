"""Approximate message passing on all antennas together (MMV-AMP), and its denoiser."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchfasura.core.errors import check_integer, check_number
from torchfasura.core.precision import with_full_precision_products
from torchfasura.core.tensors import energy, power
from torchfasura.functional.arguments import as_complex, as_real, without_invalid
from torchfasura.functional.modulation import correlate, mix


class AmpResult(NamedTuple):
    """What `mmv_amp` returns.

    Attributes:
        logits: Real `[..., C]`: the posterior log odds, in nats, that each pilot is in use.
        channels: Complex `[..., C, M]`: the posterior mean channels, near zero for idle pilots.
    """

    logits: Tensor
    channels: Tensor


@with_full_precision_products
def mmv_amp(
    pilots: Tensor,
    received: Tensor,
    noise_variance: float | Tensor,
    activity: float | Tensor,
    *,
    iterations: int = 80,
    damping: float = 0.3,
    valid: Tensor | None = None,
) -> AmpResult:
    """Detect the pilots in use, and estimate their channels, by approximate message passing.

    Each pilot is in use with probability ε, and then has a CN(0, I) channel. From `R = Y` and
    `ĥ_k = 0`, with τ the mean power of R but at least σ², an iteration is

        b_k = p_kᴴR/τ + g_k·ĥ_k,  with g_k = ‖p_k‖²/τ
        π_k = sigmoid(‖b_k‖²/(1 + g_k) − M·log(1 + g_k) + log(ε/(1 − ε)))
        ĥ_k = π_k·b_k/(1 + g_k)
        R   = Y − Σ_k p_k ĥ_k + (Σ_k g_k·u_k/n)·R

    where `u_k` is the posterior variance of an entry of `h_k`. This is the MMV-AMP of the
    pilot-based scheme, which the FASURA paper describes in section I-A. It assumes pilots that
    look like independent noise.

    Args:
        pilots: `[..., C, n]`: p.
        received: `[..., n, M]`: Y.
        noise_variance: σ², above 0: a number or `[...]`.
        activity: ε, such as K/C for K users: a number or `[...]`. The logits are finite even at 0
            and 1.
        iterations: Each costs two products with the pilots.
        damping: After the first iteration, ĥ and the last term of R move only by this share of
            their updates. That leaves the fixed points as they are. Without damping, at 1, the
            iterations often diverge on short pilots, many antennas or unequal energies.
        valid: bool `[..., C]`: the pilots to use. The others get the lowest finite logit, and a
            channel of zero.

    Returns:
        An `AmpResult` of the logits of π `[..., C]` and the channels ĥ `[..., C, M]`.

    Example:
        >>> import torch
        >>> from torchfasura.functional import mix, mmv_amp
        >>> pilots = torch.randn(200, 64, dtype=torch.complex64) / 8  # of about unit energy
        >>> received = mix(pilots[:3], torch.randn(3, 16, dtype=torch.complex64))
        >>> logits, channels = mmv_amp(pilots, received, noise_variance=0.01, activity=3 / 200)
        >>> sorted(logits.topk(3).indices.tolist())
        [0, 1, 2]
    """
    check_integer("iterations", iterations, 1, 10**6)
    check_number("damping", damping, 1e-6, 1)
    (pilots, received), batch = as_complex(pilots=(pilots, "C n"), received=(received, "n M"))
    pilots = without_invalid(pilots, valid, batch)
    activity = as_real("activity", activity, pilots, batch, most=1)
    limits = torch.finfo(activity.dtype)
    prior_logit = (activity + limits.tiny).log() - (1 - activity + limits.tiny).log()
    logits, channels = iterate_amp(
        partial(correlate, pilots),
        partial(mix, pilots),
        energy(pilots).unsqueeze(-1),
        received,
        as_real("noise_variance", noise_variance, pilots, batch),
        prior_logit,
        iterations,
        damping,
    )
    return AmpResult(logits if valid is None else torch.where(valid, logits, limits.min), channels)


def iterate_amp(
    correlate_pilots: Callable[[Tensor], Tensor],
    mix_pilots: Callable[[Tensor], Tensor],
    energies: Tensor | float,
    received: Tensor,
    noise_variance: Tensor,
    prior_logit: Tensor,
    iterations: int,
    damping: float = 1.0,
) -> AmpResult:
    """The iterations of `mmv_amp`, for pilots P that are known only through two products.

    Args:
        correlate_pilots: `PᴴR` `[..., C, M]` of samples `[..., n, M]`.
        mix_pilots: `PH` `[..., n, M]` of channels `[..., C, M]`.
        energies: Of the pilots: one number, or `[..., C, 1]`.
        received: Complex `[..., n, M]`.
        noise_variance: Real `[...]`.
        prior_logit: Real `[...]`: the prior log odds that a pilot is in use.
        iterations: At least 1.
        damping: The share of each update to take, after the first.
    """
    samples, antennas = received.shape[-2:]
    residual = received
    channels = onsager = received.new_zeros(())
    for iteration in range(iterations):
        step = damping if iteration else 1.0
        residual_power = power(residual).mean((-2, -1), keepdim=True)
        residual_power = torch.maximum(residual_power, noise_variance[..., None, None])
        snr = energies / residual_power  # g
        matched = correlate_pilots(residual / residual_power)
        matched = matched.addcmul(channels, snr.to(matched.dtype))
        matched_power = power(matched).mean(-1, keepdim=True)
        log_ratio, shrink = gaussian_posterior(matched_power, snr, antennas)
        logits = log_ratio + prior_logit.unsqueeze(-1)
        shrink, variances = mix_with_idle(logits.sigmoid(), shrink, shrink.square(), matched_power)
        channels = _damped(channels, matched * shrink.to(matched.dtype), step)
        if iteration < iterations - 1:
            onsager_factor = (snr * variances).sum(-2, keepdim=True) / samples
            onsager = _damped(onsager, onsager_factor * residual, step)
            residual = received - mix_pilots(channels) + onsager
    return AmpResult(logits, channels)


def gaussian_posterior(
    matched_power: Tensor, precision: Tensor, antennas: int, variance: Tensor | float = 1.0
) -> tuple[Tensor, Tensor]:
    """The posterior of a channel `h ~ CN(0, v)`, given the matched filter `b = g·h + CN(0, g)`.

    Args:
        matched_power: `|b|²` at each antenna `[..., C, M]`, or its mean over them `[..., C, 1]`.
        precision: g, the inverse variance of the noise in `b/g`. It broadcasts to `matched_power`.
        antennas: M.
        variance: v, which broadcasts to `matched_power`.

    Returns:
        The log-likelihood ratio of a user against none, `Σ_m v·|b_m|²/(1 + v·g) − log(1 + v·g)`,
        as `[..., C]`; and the shrinkage `E[h]/b = v/(1 + v·g)`.
    """
    snr = variance * precision
    shrink = variance / (1 + snr)
    return antennas * (shrink * matched_power - snr.log1p()).mean(-1), shrink


def mix_with_idle(
    active: Tensor, shrink: Tensor, shrink_squared: Tensor, matched_power: Tensor
) -> tuple[Tensor, Tensor]:
    """The shrinkage `E[h]/b` and the variance of a channel that is zero if its pilot is idle.

    Args:
        active: `[..., C]`: the probability that the pilot is in use.
        shrink: `[..., C, M or 1]`: the shrinkage, if the pilot is in use.
        shrink_squared: Its mean square, which is larger if the channel's variance is uncertain.
        matched_power: `|b|²` of the matched filter b.
    """
    active = active.unsqueeze(-1)
    mean_shrink = active * shrink
    return mean_shrink, mean_shrink + matched_power * (
        active * shrink_squared - mean_shrink.square()
    )


def _damped(old: Tensor, new: Tensor, step: float) -> Tensor:
    """`old` moved by the share `step` of the way to `new`."""
    return new if step == 1 else old + step * (new - old)
