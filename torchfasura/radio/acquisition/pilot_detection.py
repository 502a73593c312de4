"""Detecting the codebook's pilots in a frame, and estimating their timing and carrier offsets."""

import math
from typing import NamedTuple

import torch
from scipy.special import betainc, betaincc, betainccinv
from torch import Tensor

from torchfasura.core.tensors import energy
from torchfasura.scheme import Codebook, ResourceGrid, correlate
from torchfasura.stages.user_counter import orthonormal_basis, usable_antenna_count

FALSE_ALARM_PROBABILITY = 1e-10  # The chance that noise passes one of the tests for a frame.
# The k-th strongest pilot is tested for each of these k, since in a crowded frame no pilot stands
# out alone, but many do together.
TESTED_RANKS = (1, 4, 16, 64, 256)
FALSE_PILOTS = 0.1  # The mean number of idle pilots in a frame that are reported as active.
MAX_PILOTS = 512  # The most pilots that one scan reports.
NEWTON_STEPS = 6  # The iterations of the offset estimate.


class PilotDetection(NamedTuple):
    """The result of one scan of all pilots. It does not depend on the antennas' gains.

    Attributes:
        is_frame: Whether the pilots stand out more than noise could explain.
        indices: `[C]`: the codebook indices of the pilots that seem active, strongest first.
        shares: `[C]`: the share of each such pilot's energy that lies in the span of `basis`,
            less the mean share of an idle pilot.
        basis: `[n_p, M]`: an orthonormal basis of the span of the antennas' pilot samples.
    """

    is_frame: bool
    indices: Tensor
    shares: Tensor
    basis: Tensor


@torch.no_grad()
def detect_pilots(codebook: Codebook, frame: Tensor) -> PilotDetection:
    """Test whether `frame [n, M]` holds any of the codebook's pilots, and find the active ones.

    Each pilot is projected onto the span of the antennas' samples. The share of an idle pilot's
    energy in that span follows a Beta(M, n_p − M) law, whatever the noise and the channels are.
    """
    pilot_length = codebook.scheme.pilot_length
    pilot_count = codebook.pilots.count
    antennas = usable_antenna_count(frame, pilot_length)
    samples = frame[:pilot_length, :antennas]
    samples = samples / samples.abs().amax(0).clamp_min(1e-30)
    basis = orthonormal_basis(samples.to(codebook.device, torch.complex64))
    energies, indices = codebook.pilots.scan(basis).topk(min(MAX_PILOTS, pilot_count))
    shares = (energies.cpu().double() / codebook.scheme.pilot_energy).clamp_max(1)
    idle_law = (antennas, max(pilot_length - antennas, 1))
    # Each term is the chance that at least `rank` idle pilots reach the share seen at that rank.
    p_value = min(
        betainc(rank, pilot_count - rank + 1, betaincc(*idle_law, float(shares[rank - 1])))
        for rank in TESTED_RANKS
        if rank <= max(pilot_count // 64, 1)
    )
    active = int((shares > betainccinv(*idle_law, FALSE_PILOTS / pilot_count)).sum())
    excess_shares = shares[:active] - antennas / pilot_length
    return PilotDetection(p_value < FALSE_ALARM_PROBABILITY, indices[:active], excess_shares, basis)


@torch.no_grad()
def estimate_offsets(pilots: Tensor, basis: Tensor, grid: ResourceGrid) -> Tensor:
    """Estimate the timing and carrier offset of each of `pilots [C, n_p]`, as `[C, 2]` in cycles.

    Newton's method finds the phase ramps, over the subcarriers and over the symbols, that put the
    most of each pilot's energy into the span of `basis [n_p, M]`. The result is on the CPU.
    """
    subcarrier_positions, symbol_positions = grid.axes()
    cells = grid.cells[: len(basis)]
    timing_ramp = -subcarrier_positions[cells % grid.subcarriers]
    carrier_ramp = symbol_positions[cells // grid.subcarriers]
    ramps = torch.stack([timing_ramp, carrier_ramp])
    ramps = (2 * math.pi * (ramps - ramps.mean(-1, keepdim=True))).to(basis.device)
    offsets = basis.real.new_zeros(len(pilots), 2)
    for _ in range(NEWTON_STEPS):
        rotated = pilots * torch.exp(1j * (offsets @ ramps))
        channels = correlate(rotated, basis)
        slopes = ((channels.conj() @ basis.mT) * rotated.conj()).imag @ ramps.mT
        curvatures = energy(channels).unsqueeze(-1) * ramps.square().mean(-1)
        offsets += (slopes / curvatures.clamp_min(1e-12)).clamp(-0.25, 0.25)
    return offsets.cpu()
