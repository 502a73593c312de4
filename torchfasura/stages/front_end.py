"""The front end slot, and a front end that equalises the antennas' gains."""

from dataclasses import replace
from typing import Protocol

import torch
from scipy.special import chdtri
from torch import Tensor, nn

from torchfasura.core.tensors import power, take_rows
from torchfasura.functional import correlate
from torchfasura.scheme import Codebook
from torchfasura.stages.user_counter import UserCounter
from torchfasura.stages.values import Samples

UNEQUAL_GAINS_P_VALUE = 1e-6  # The probability that an array of equal gains is taken for unequal.
TEST_PILOTS = 512  # How many of the likeliest pilots the antennas are tested on.
# An array counts as distributed if the users' channels have a kurtosis `E|h|⁴/(E|h|²)²` above this,
# across the antennas. Rayleigh fading has 2.
DISTRIBUTED_KURTOSIS = 3.0
DEAD_LOG_RATIO = 8.0  # The log-likelihood ratio, in nats, above which an antenna may count as dead.
DEAD_SNR_SHARE = 0.4  # An antenna with this share of the array's mean SNR never counts as dead.


class FrontEnd(Protocol):
    """The optional slot that takes the samples before the first round.

    It is called as `front_end(samples)`, and returns `Samples`: usually
    `dataclasses.replace(samples, received=cleaned)`.
    """

    def __call__(self, samples: Samples) -> Samples: ...


class AntennaLeveller(nn.Module):
    """Equalises the gains of the receive chains, and leaves out dead antennas.

    If a frame's antennas differ in power by more than fading explains, each is divided by its RMS.
    An antenna is dead if its samples are zero, or if it lacks the pilots that the other antennas
    receive, as when its cable is loose or its I and Q are swapped. The samples of a healthy array
    stay as they are. So do the samples of a cell-free array, whose powers differ because of path
    loss. The stage costs one scan of the pilots, and has no weights.

    Example:
        >>> import torch
        >>> from torchfasura import Codebook, Scheme
        >>> from torchfasura.stages import AntennaLeveller, Samples
        >>> y = torch.full((320, 3), 1j) * torch.tensor([4.0, 0.0, 4.0])
        >>> AntennaLeveller()(Samples(Codebook(Scheme.small()), y)).gains
        tensor([1., 0., 1.])
    """

    def __init__(self) -> None:
        super().__init__()
        self.user_counter = UserCounter()

    def forward(self, samples: Samples) -> Samples:
        """Return the equalised samples, with `gains [..., M]` that are 0 for the dead antennas."""
        codebook = samples.codebook
        received = samples.received.detach()
        powers = power(received).mean(-2)
        live = powers > 0
        rms = torch.where(live, powers, 1).sqrt()
        normalised = received / rms.unsqueeze(-2)

        load, indices, activity = self.user_counter.fit(codebook, normalised)
        activity = activity * load.occupied.unsqueeze(-1)
        energies, activity = _pilot_energies_by_antenna(codebook, normalised, indices, activity)
        is_colocated = ~_is_distributed_array(energies, activity, live)
        live = live & ~(_dead_antennas(energies, activity) & is_colocated.unsqueeze(-1))

        # A given noise variance refers to channels of unit gain, and so fixes the RMS to aim for.
        if samples.noise_variance is None:
            target_rms = _mean_over_live(rms.log(), live).exp()
        elif samples.users is None:
            target_rms = load.gain.rsqrt()
        else:
            signal_power = samples.users.to(rms) / received.shape[-2]
            target_rms = (samples.noise_variance + signal_power).sqrt()
        is_unequal = _has_unequal_gains(normalised, rms, live) & (target_rms > 0) & is_colocated
        gains = torch.where(is_unequal.unsqueeze(-1), rms / target_rms.unsqueeze(-1), 1)
        earlier_gains = 1 if samples.gains is None else samples.gains
        is_used = live | ~live.any(-1, keepdim=True)  # A silent frame keeps all its antennas.
        return replace(
            samples,
            received=samples.received / gains.unsqueeze(-2),
            gains=earlier_gains * gains * is_used,
        )


def _has_unequal_gains(normalised: Tensor, rms: Tensor, live: Tensor) -> Tensor:
    """Return bool `[...]`: the frames whose antennas differ in power by more than fading explains.

    This is a chi-square test on the logarithms of the powers. With equal gains, their variance is
    the mean squared correlation coefficient of two antennas: about 1/K for K strong users, and 1/n
    for noise.

    Args:
        normalised: Complex `[..., n, M]`: the samples, with each antenna divided by its RMS.
        rms: Real `[..., M]`: that RMS.
        live: bool `[..., M]`: the antennas to test.
    """
    length, antennas = normalised.shape[-2:]
    normalised = normalised * live.unsqueeze(-2)
    live_count = live.sum(-1)
    pair_count = (live_count * (live_count - 1)).clamp_min(1)
    off_diagonal_energy = power(normalised.mH @ normalised / length).sum((-2, -1)) - live_count
    null_variance = (off_diagonal_energy / pair_count).clamp_min(1 / length)
    log_powers = 2 * rms.log()
    deviations = log_powers - _mean_over_live(log_powers, live).unsqueeze(-1)
    critical_value = float(chdtri(max(antennas - 1, 1), UNEQUAL_GAINS_P_VALUE))
    return (deviations.square() * live).sum(-1) > null_variance * critical_value


@torch.no_grad()
def _pilot_energies_by_antenna(
    codebook: Codebook, normalised: Tensor, indices: Tensor, activity: Tensor
) -> tuple[Tensor, Tensor]:
    """Measure the matched-filter energy of the N likeliest pilots at each antenna.

    Args:
        codebook: The transmitters' codebook.
        normalised: Complex `[..., n, M]`: the samples, at unit power on each antenna.
        indices: int64 `[..., C]`: the pilots to choose from.
        activity: Real `[..., C]`: the probability that each of these pilots is in use.

    Returns:
        The energies `[..., N, M]`, scaled so that an unused pilot's have mean 1, and the chosen
        pilots' activity `[..., N, 1]`.
    """
    activity, picks = activity.topk(min(TEST_PILOTS, activity.shape[-1]))
    pilots = codebook.pilots(take_rows(indices, picks)).to(normalised.dtype)
    matched = correlate(pilots, normalised[..., : codebook.scheme.pilot_length, :])
    return power(matched) / codebook.scheme.pilot_energy, activity.unsqueeze(-1)


def _is_distributed_array(energies: Tensor, activity: Tensor, live: Tensor) -> Tensor:
    """Return bool `[...]`: the frames in which each user reaches only a few of the antennas.

    That marks a cell-free array. The test takes the kurtosis of each pilot's channel across the
    `live [..., M]` antennas, from `energies [..., N, M]`, and averages it over the N pilots with
    their probabilities of being in use, `activity [..., N, 1]`, as weights.
    """
    users = activity.sum(-2, keepdim=True).clamp_min(1e-9)
    antenna_means = (activity * energies).sum(-2, keepdim=True) / users
    relative = energies / antenna_means.clamp_min(1e-30)
    live = live.unsqueeze(-2)
    mean_square = _mean_over_live(relative.square(), live)
    kurtosis = mean_square / _mean_over_live(relative, live).square().clamp_min(1e-30)
    return (activity.squeeze(-1) * (kurtosis - DISTRIBUTED_KURTOSIS)).sum(-1) > 0


def _dead_antennas(energies: Tensor, activity: Tensor) -> Tensor:
    """Return bool `[..., M]`: the antennas at which the pilots in use look like unused pilots.

    This is a likelihood-ratio test on the pilots' `energies [..., N, M]`. Each is exponential, with
    mean 1 at a dead antenna and mean `1 + snr` at a working antenna, where snr is the pilot's mean
    over the array. Each pilot is weighted by its probability of being in use, `activity
    [..., N, 1]`. A dead antenna must also have less than `DEAD_SNR_SHARE` of the array's SNR.
    """
    snr = (energies.mean(-1, keepdim=True) - 1).clamp_min(0)
    log_ratio = (activity * (snr.log1p() - energies * snr / (1 + snr))).sum(-2)
    is_weak = (activity * (energies - 1 - DEAD_SNR_SHARE * snr)).sum(-2) < 0
    return is_weak & (log_ratio > DEAD_LOG_RATIO)


def _mean_over_live(values: Tensor, live: Tensor) -> Tensor:
    """Average `values [..., M]` over the antennas that are marked in bool `live [..., M]`."""
    return (values * live).sum(-1) / live.sum(-1).clamp_min(1)
