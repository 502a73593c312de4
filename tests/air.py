"""Captures of the small scheme, as a radio would take them."""

import math
from typing import NamedTuple

import torch

from torchfasura import Codebook, ResourceGrid, Scheme, Transmitter
from torchfasura.files import as_hex

CODEBOOK = Codebook(Scheme.small())
GRID = ResourceGrid(16, 20)


class SimulatedCapture(NamedTuple):
    """A capture, and the truth about its frames.

    Attributes:
        samples: Complex `[samples, M]`.
        starts: The first sample of each frame.
        sent: The messages of each frame, in hex.
    """

    samples: torch.Tensor
    starts: list[int]
    sent: list[set[str]]


def sinusoid(length, frequency):
    """Return a complex tone `[length, 1]` of unit amplitude. `frequency` is in cycles a sample."""
    return torch.exp(2j * math.pi * frequency * torch.arange(length).double())[:, None].cfloat()


def simulate_capture(
    gaps, grid=GRID, carrier_hz=0.0, users=6, antennas=16, ebn0_db=6.0, tail=0, channels=None
):
    """Simulate a noisy capture with a frame after each gap, and `tail` samples after the last.

    Without a grid, there is a sample for each channel use. Each frame has new Rayleigh channels,
    unless `channels [users, antennas]` is given.
    """
    parts = []
    starts = []
    sent = []
    for gap in gaps:
        bits = torch.randint(2, (users, 40))
        signals = Transmitter(CODEBOOK)(bits)
        fading = torch.randn(users, antennas, dtype=torch.cfloat) if channels is None else channels
        starts.append(sum(map(len, parts)) + gap)
        parts += [
            torch.zeros(gap, antennas),
            (grid.modulate(signals) if grid else signals).T @ fading,
        ]
        sent.append({as_hex(row) for row in bits})
    clean = torch.cat([*parts, torch.zeros(tail, antennas)]).cfloat()
    clean = clean * sinusoid(len(clean), carrier_hz / grid.sample_rate) if grid else clean
    noise = CODEBOOK.scheme.noise_variance(ebn0_db) ** 0.5 * torch.randn_like(clean)
    return SimulatedCapture(clean + noise, starts, sent)
