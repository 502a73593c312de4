"""Blind estimates of how many users a signal holds, and how strong they are."""

from typing import NamedTuple

import torch
from scipy.special import betainccinv
from torch import Tensor, nn

from torchfasura.core.errors import check_number
from torchfasura.core.modules import format_arguments
from torchfasura.core.tensors import power
from torchfasura.scheme import Codebook

GAIN_PILOTS = 4096  # How many of the strongest pilots the users' mean gain is measured on.
EXACT_PILOTS = 512  # How many of the strongest pilots are scanned exactly, and not only roughly.
EM_ITERATIONS = 20


class Load(NamedTuple):
    """`UserCounter`'s estimate of the users in each frame.

    Attributes:
        users: Real `[...]`: the expected number of pilots in use, not rounded.
        gain: Real `[...]`: one user's mean received energy at one antenna, in the signal's units.
        occupied: bool `[...]`: whether some pilot is stronger than noise alone would make it.
    """

    users: Tensor
    gain: Tensor
    occupied: Tensor


class UserCounter(nn.Module):
    """Counts users by fitting a two-component mixture to the energies of the pilots.

    The statistic is the share s of a pilot's energy that lies in the span of the M antennas' pilot
    samples. For an unused pilot, s is Beta(M, n_p − M), whatever the signal's scale and the
    antennas' correlation. For a pilot in use, `s/(1 − s)` is `1 + snr` times as large.
    Expectation-maximisation (EM) estimates that factor and the number of pilots in use.

    Args:
        false_alarm: The probability that a frame of noise alone counts as occupied.
    """

    extra_repr = format_arguments

    def __init__(self, false_alarm: float = 0.02) -> None:
        super().__init__()
        check_number("false_alarm", false_alarm, 1e-12, 1)
        self.false_alarm = false_alarm

    def forward(self, codebook: Codebook, received: Tensor, faintest: Tensor | None = None) -> Load:
        """Estimate each frame's `Load` from its pilot rows. The result carries no gradient.

        Args:
            codebook: The transmitters' codebook.
            received: Complex `[..., n, M]`, at any scale. At most `n_p/2` antennas are used.
            faintest: Real `[...]`: pilots of no more than this gain, in the units of `Load.gain`,
                are not counted.
        """
        return self.fit(codebook, received, faintest)[0]

    @torch.no_grad()
    def fit(
        self, codebook: Codebook, received: Tensor, faintest: Tensor | None = None
    ) -> tuple[Load, Tensor, Tensor]:
        """Estimate the `Load` as `forward` does, and also say which pilots are likely to be in use.

        Returns:
            The `Load`, the indices `[..., N]` of the N strongest pilots, and each one's probability
            `[..., N]` of being in use.
        """
        pilots = codebook.pilots
        pilot_energy = codebook.scheme.pilot_energy
        length = codebook.scheme.pilot_length
        antennas = usable_antenna_count(received, length)
        samples = received.detach()[..., :length, :antennas]
        mean_power = power(samples).mean((-2, -1)).clamp_min(1e-30)
        samples = samples / mean_power.sqrt().view(*mean_power.shape, 1, 1)

        shares = pilots.screen(orthonormal_basis(samples), EXACT_PILOTS) / pilot_energy
        all_activity = _fit_activity(shares / (1 - shares).clamp_min(1e-4), antennas, length)
        # Under noise alone, the largest share exceeds this with a probability of `false_alarm`.
        tail = self.false_alarm / pilots.count
        threshold = float(betainccinv(antennas, max(length - antennas, 1), tail))
        occupied = shares.amax(-1) > threshold

        # The gain is measured on the strongest pilots only. In a crowded frame these hold just a
        # part of the users and of their power, and the sums below are divided by those parts.
        indices = shares.topk(min(pilots.count, GAIN_PILOTS)).indices
        activity = all_activity.gather(-1, indices)
        excess_shares = all_activity * (shares - antennas / length)
        part_of_users = activity.sum(-1) / all_activity.sum(-1).clamp_min(1e-9)
        part_of_power = excess_shares.gather(-1, indices).sum(-1) / excess_shares.sum(-1)
        part_of_power = part_of_power.nan_to_num(1).clamp(0.1, 1)

        pilot_snrs = pilots.scan(samples, indices) / (pilot_energy * antennas) - 1
        if faintest is not None:
            gains = (pilot_snrs + 1) * mean_power.unsqueeze(-1) / pilot_energy
            activity = activity * (gains > faintest.unsqueeze(-1))
        users = activity.sum(-1) / part_of_users.clamp_min(0.1)
        total_snr = (activity * pilot_snrs).sum(-1) / part_of_power
        mean_snr = (total_snr / users.clamp_min(1e-9)).clamp_min(0.05)
        return Load(users, mean_power * mean_snr / pilot_energy, occupied), indices, activity


def usable_antenna_count(received: Tensor, pilot_length: int) -> int:
    """Return how many antennas of `received [..., n, M]` a subspace test may use: at most `n_p/2`.

    The span of more antennas' samples would hold most of every pilot, whether in use or not.
    """
    return max(1, min(received.shape[-1], pilot_length // 2))


def orthonormal_basis(samples: Tensor) -> Tensor:
    """Return an orthonormal basis `[..., n, M]` for the columns of `samples [..., n, M]`.

    The Gram matrix is diagonally loaded, so directions with almost no energy shrink towards zero.
    """
    samples = samples * power(samples).mean(-2, keepdim=True).clamp_min(1e-30).rsqrt()
    covariance = samples.mH @ samples
    covariance.diagonal(dim1=-2, dim2=-1).add_(1e-3 * samples.shape[-2])
    factor = torch.linalg.cholesky_ex(covariance).L
    return torch.linalg.solve_triangular(factor.mH, samples, upper=True, left=False)


def _fit_activity(ratios: Tensor, antennas: int, pilot_length: int) -> Tensor:
    """Fit the mixture by EM, and return each pilot's posterior probability `[..., J]` of use.

    `ratios [..., J]` is x, each pilot's energy inside the span of the antennas' samples over its
    energy outside. An unused pilot's x is beta prime with parameters (M, n_p − M). A used pilot's
    x is b times as large, so the log-likelihood ratio is `n_p·log((1 + x)/(1 + x/b)) − M·log b`.
    EM estimates the scale b and the number of users.
    """
    min_scale = 1 + 2.5 / antennas**0.5  # Closer to 1, the two components could not be told apart.
    scale = ratios.amax(-1, keepdim=True) * (pilot_length - antennas) / antennas
    scale = scale.clamp_min(min_scale)
    users = torch.ones_like(scale)
    unused_term = pilot_length * ratios.log1p()
    for _ in range(EM_ITERATIONS):
        prior_log_odds = (users / ratios.shape[-1]).clamp_max(0.5).logit()
        offset = prior_log_odds.sub(scale.log(), alpha=antennas)
        log_odds = unused_term.sub((ratios / scale).log1p(), alpha=pilot_length).add_(offset)
        activity = log_odds.sigmoid_()

        users = activity.sum(-1, keepdim=True).clamp_min(1e-3)
        # At the maximum-likelihood scale, the used pilots' mean of x/(b + x) is M/n_p.
        mean_share = (ratios / (scale + ratios)).mul_(activity).sum(-1, keepdim=True) / users
        scale = (scale * mean_share * (pilot_length / antennas)).clamp_min(min_scale)
    return activity
