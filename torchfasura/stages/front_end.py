"""The front end slot, and levelling the antennas."""

from dataclasses import replace
from typing import Protocol

import torch
from scipy.special import chdtri
from torch import Tensor, nn

from torchfasura.core.tensors import power, take_rows
from torchfasura.scheme import Codebook, correlate
from torchfasura.stages.user_counter import UserCounter
from torchfasura.stages.values import Samples

RARELY = 1e-6  # the chance that equal antennas look unequal
WITNESSES = 512  # the likeliest users, by whom the antennas are judged
SPREAD_OUT = 3.0  # mean square of the relative energies, which is 2 under Rayleigh fading
DEAF_NATS, DEAF_SHARE = 8.0, 0.4  # the odds that an antenna hears nobody, and the most that it may


class FrontEnd(Protocol):
    """The optional slot that takes the samples before the first round.

    It is called as `front_end(samples)`, and returns `Samples`: usually
    `dataclasses.replace(samples, received=cleaned)`.
    """

    def __call__(self, samples: Samples) -> Samples: ...


class AntennaLeveller(nn.Module):
    """Undoes unequal gains of the radios, and leaves out the antennas that hear nobody.

    If a frame's antennas differ in power by more than fading explains, each is divided by its RMS.
    An antenna is left out if it is silent, or if the pilots that the others hear are missing from
    it, as when its cable is loose or its I and Q are swapped. A sound array's samples stay as they
    are. So do those of a cell-free array, whose powers differ because its users are near or far. It
    costs one scan of the pilots, and has no weights.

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
        """The samples on one level, with `gains [..., M]` that are 0 for the antennas left out."""
        codebook, received = samples.codebook, samples.received.detach()
        powers = power(received).mean(-2)
        live = powers > 0
        rms = torch.where(live, powers, 1).sqrt()
        levelled = received / rms.unsqueeze(-2)
        load, indices, busy = self.user_counter.fit(codebook, levelled)
        energies, busy = _witnesses(codebook, levelled, indices, busy * load.occupied.unsqueeze(-1))
        together = ~_spread_out(energies, busy, live)
        live = live & ~(_deaf(energies, busy) & together.unsqueeze(-1))

        # A told noise variance is for channels of unit gain, which sets the common level.
        if samples.noise_variance is None:
            level = _mean(rms.log(), live).exp()
        elif samples.users is None:
            level = load.gain.rsqrt()
        else:
            level = (samples.noise_variance + samples.users.to(rms) / received.shape[-2]).sqrt()
        uneven = _uneven(levelled, rms, live) & (level > 0) & together
        gains = torch.where(uneven.unsqueeze(-1), rms / level.unsqueeze(-1), 1)
        earlier = 1 if samples.gains is None else samples.gains
        kept = live | ~live.any(-1, keepdim=True)
        return replace(
            samples, received=samples.received / gains.unsqueeze(-2), gains=earlier * gains * kept
        )


def _uneven(levelled: Tensor, rms: Tensor, live: Tensor) -> Tensor:
    """Whether the `live` antennas of frames `[...]` differ in power beyond chance.

    On equal antennas, a power's relative variance is the mean square of two antennas' correlation.
    """
    length, antennas = levelled.shape[-2:]
    levelled, count = levelled * live.unsqueeze(-2), live.sum(-1)
    squares = power(levelled.mH @ levelled / length).sum((-2, -1)) - count
    chance = (squares / (count * (count - 1)).clamp_min(1)).clamp_min(1 / length)
    logs = 2 * rms.log()
    spread = ((logs - _mean(logs, live).unsqueeze(-1)).square() * live).sum(-1)
    return spread > chance * float(chdtri(max(antennas - 1, 1), RARELY))


@torch.no_grad()
def _witnesses(
    codebook: Codebook, levelled: Tensor, indices: Tensor, busy: Tensor
) -> tuple[Tensor, Tensor]:
    """The likeliest pilots' energies `[..., N, M]`, and their chances `[..., N, 1]` to be busy."""
    busy, picks = busy.topk(min(WITNESSES, busy.shape[-1]))
    pilots = codebook.pilots(take_rows(indices, picks)).to(levelled.dtype)
    heard = correlate(pilots, levelled[..., : codebook.scheme.pilot_length, :])
    return power(heard) / codebook.scheme.pilot_energy, busy.unsqueeze(-1)


def _spread_out(energies: Tensor, busy: Tensor, live: Tensor) -> Tensor:
    """Whether the users of frames `[...]` are each heard at a few antennas of their own."""
    users = busy.sum(-2, keepdim=True).clamp_min(1e-9)
    relative = energies / ((busy * energies).sum(-2, keepdim=True) / users).clamp_min(1e-30)
    live = live.unsqueeze(-2)
    peaks = _mean(relative.square(), live) / _mean(relative, live).square().clamp_min(1e-30)
    return (busy.squeeze(-1) * (peaks - SPREAD_OUT)).sum(-1) > 0


def _deaf(energies: Tensor, busy: Tensor) -> Tensor:
    """`[..., M]`: the antennas at which the busy pilots are no stronger than idle ones.

    An idle pilot's energy at an antenna is exponential with mean 1, and a user's with `1 + snr`.
    """
    snr = (energies.mean(-1, keepdim=True) - 1).clamp_min(0)
    odds = (busy * (snr.log1p() - energies * snr / (1 + snr))).sum(-2)
    faint = (busy * (energies - 1 - DEAF_SHARE * snr)).sum(-2) < 0
    return faint & (odds > DEAF_NATS)


def _mean(values: Tensor, live: Tensor) -> Tensor:
    return (values * live).sum(-1) / live.sum(-1).clamp_min(1)
