"""Whether the codebook's pilots show in a frame, and at which offsets."""

import math
from typing import NamedTuple

import torch
from scipy.special import betainc, betaincc, betainccinv
from torch import Tensor

from torchfasura.core.tensors import energy
from torchfasura.scheme import Codebook, ResourceGrid, correlate
from torchfasura.stages.user_counter import antennas_in_use, orthonormal

FALSE_ALARM = 1e-10  # for each place that is tried
RANKS = (1, 4, 16, 64, 256)  # In a crowded frame no pilot stands out alone, but many do together.
FALSE_USERS = 0.1  # idle pilots that pass for users in a frame
MOST_USERS = 512
NEWTON_STEPS = 6


class Sighting(NamedTuple):
    """What one scan of the pilots has shown. It takes no account of the antennas' scale."""

    is_frame: bool
    indices: Tensor
    """`[N]`: the pilots that stand out, strongest first."""
    shares: Tensor
    """`[N]`: how much of each lies in the span of the antennas, beyond an idle pilot's share."""
    basis: Tensor
    """`[n_p, M]`: of that span."""


@torch.no_grad()
def sight(codebook: Codebook, frame: Tensor) -> Sighting:
    """Scan `frame [n, M]`. An idle pilot's share follows the Beta law that `UserCounter` uses."""
    length, count = codebook.scheme.pilot_length, codebook.pilots.count
    antennas = antennas_in_use(frame, length)
    rows = frame[:length, :antennas]
    rows = (rows / rows.abs().amax(0).clamp_min(1e-30)).to(codebook.device, torch.complex64)
    basis, law = orthonormal(rows), (antennas, max(length - antennas, 1))
    shares, indices = codebook.pilots.scan(basis).topk(min(MOST_USERS, count))
    shares = (shares.cpu().double() / codebook.scheme.pilot_energy).clamp_max(1)
    chance = min(
        betainc(rank, count - rank + 1, betaincc(*law, float(shares[rank - 1])))
        for rank in RANKS
        if rank <= max(count // 64, 1)
    )
    users = int((shares > betainccinv(*law, FALSE_USERS / count)).sum())
    return Sighting(
        chance < FALSE_ALARM, indices[:users], shares[:users] - antennas / length, basis
    )


@torch.no_grad()
def offsets_of(pilots: Tensor, basis: Tensor, grid: ResourceGrid) -> Tensor:
    """The timing and carrier offsets `[N, 2]` in cycles, at which `pilots [N, n_p]` fit best."""
    (across, along), cells = grid.axes(), grid.cells[: len(basis)]
    ramps = torch.stack([-across[cells % grid.subcarriers], along[cells // grid.subcarriers]])
    ramps = (2 * math.pi * (ramps - ramps.mean(-1, keepdim=True))).to(basis.device)
    offsets = basis.real.new_zeros(len(pilots), 2)
    for _ in range(NEWTON_STEPS):
        turned = pilots * torch.exp(1j * (offsets @ ramps))
        channels = correlate(turned, basis)
        slopes = ((channels.conj() @ basis.mT) * turned.conj()).imag @ ramps.mT
        curvatures = energy(channels).unsqueeze(-1) * ramps.square().mean(-1)
        offsets += (slopes / curvatures.clamp_min(1e-12)).clamp(-0.25, 0.25)
    return offsets.cpu()
