"""Blind estimates of how many users a signal holds, and how strong they are."""

from typing import NamedTuple

import torch
from scipy.special import betainccinv
from torch import Tensor, nn

from torchfasura.core.errors import check_number
from torchfasura.core.modules import format_arguments
from torchfasura.core.tensors import power
from torchfasura.scheme import Codebook

FITTED = 4096  # the strongest pilots, on which the users' gain is measured
EXACT = 512  # the strongest, whose shares are measured exactly


class Load(NamedTuple):
    """What `UserCounter` estimates of each frame."""

    users: Tensor
    """Real `[...]`: the expected number of pilots in use, not rounded."""
    gain: Tensor
    """Real `[...]`: one user's mean received energy at one antenna, in the units of the signal."""
    occupied: Tensor
    """bool `[...]`: whether some pilot is stronger than noise alone would make it."""


class UserCounter(nn.Module):
    """Counts users by fitting a two-part mixture to the energies of the pilots.

    The share of an idle pilot that lies in the span of the M antennas' signals is Beta(M, n_p − M),
    whatever the scale and the antennas' correlation. A busy pilot's odds are `1 + snr` times as
    large. Expectation-maximisation finds how many are busy.

    Args:
        false_alarm: Chance that noise alone counts as occupied.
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
        """The `Load`, the strongest pilots `[..., N]`, and the chance that each of them is busy."""
        scheme, length, count = codebook.scheme, codebook.scheme.pilot_length, codebook.pilots.count
        antennas = antennas_in_use(received, length)
        samples = received.detach()[..., :length, :antennas]
        level = power(samples).mean((-2, -1)).clamp_min(1e-30)
        samples = samples / level.sqrt().view(*level.shape, 1, 1)

        shares = codebook.pilots.screen(orthonormal(samples), EXACT) / scheme.pilot_energy
        odds = shares / (1 - shares).clamp_min(1e-4)
        all_busy, indices = _fit(odds, antennas, length), shares.topk(min(count, FITTED)).indices
        busy, lifts = all_busy.gather(-1, indices), all_busy * (shares - antennas / length)
        # In a crowded frame, many users' pilots are not among the strongest.
        seen_users = busy.sum(-1) / all_busy.sum(-1).clamp_min(1e-9)
        seen_power = (lifts.gather(-1, indices).sum(-1) / lifts.sum(-1)).nan_to_num(1).clamp(0.1, 1)
        bar = float(betainccinv(antennas, max(length - antennas, 1), self.false_alarm / count))

        excess = codebook.pilots.scan(samples, indices) / (scheme.pilot_energy * antennas) - 1
        if faintest is not None:
            gains = (excess + 1) * level.unsqueeze(-1) / scheme.pilot_energy
            busy = busy * (gains > faintest.unsqueeze(-1))
        users = busy.sum(-1) / seen_users.clamp_min(0.1)
        snr = ((busy * excess).sum(-1) / seen_power / users.clamp_min(1e-9)).clamp_min(0.05)
        return Load(users, level * snr / scheme.pilot_energy, shares.amax(-1) > bar), indices, busy


def antennas_in_use(received: Tensor, pilot_length: int) -> int:
    """With more of them, their span would hold too much of every pilot."""
    return max(1, min(received.shape[-1], pilot_length // 2))


def orthonormal(samples: Tensor) -> Tensor:
    """A basis of the columns' span, with directions that hold next to nothing left out."""
    samples = samples * power(samples).mean(-2, keepdim=True).clamp_min(1e-30).rsqrt()
    covariance = samples.mH @ samples
    covariance.diagonal(dim1=-2, dim2=-1).add_(1e-3 * samples.shape[-2])
    factor = torch.linalg.cholesky_ex(covariance).L
    return torch.linalg.solve_triangular(factor.mH, samples, upper=True, left=False)


def _fit(odds: Tensor, antennas: int, length: int) -> Tensor:
    """Each pilot's probability of being busy, from the `odds [..., J]` of all."""
    least = 1 + 2.5 / antennas**0.5  # closer to 1, busy could not be told from idle
    boost = (odds.amax(-1, keepdim=True) * (length - antennas) / antennas).clamp_min(least)
    users, idle = torch.ones_like(boost), length * odds.log1p()
    for _ in range(20):
        scaled = odds / boost
        prior = (users / odds.shape[-1]).clamp_max(0.5).logit().sub(boost.log(), alpha=antennas)
        busy = idle.sub(scaled.log1p(), alpha=length).add_(prior).sigmoid_()
        users = busy.sum(-1, keepdim=True).clamp_min(1e-3)
        fitted = (odds / (boost + odds)).mul_(busy).sum(-1, keepdim=True) / users
        boost = (boost * fitted * (length / antennas)).clamp_min(least)
    return busy
