"""Finding narrowband tones in time samples, and removing the steady ones."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfasura.core.tensors import energy, power

MAX_TONES = 8  # The most tones that are removed from one block of samples.
# A tone's power over that of the bins around it. Noise on one antenna stays under 10.
MIN_PROMINENCE = 15.0
GUARD_BINS = 4  # The bins on each side of a peak into which the peak leaks.
REFERENCE_BINS = 32  # The bins on each side, beyond the guard, with which a peak is compared.
# The share of a steady tone's energy that adds in phase over the four quarters of the samples.
MIN_COHERENCE = 0.8


class Tone(NamedTuple):
    """A narrow peak in the spectrum.

    Attributes:
        frequency: In cycles a sample, from −0.5 to 0.5.
        is_steady: Whether amplitude and phase are constant, so that the tone can be subtracted.
    """

    frequency: float
    is_steady: bool


def remove_steady_tones(samples: Tensor) -> tuple[Tensor, list[Tone]]:
    """Return `samples [N, M]` without their steady tones, and the tones found, strongest first.

    Each tone is projected out at each antenna, which costs one part in N of the users' signals.
    The mean goes with the first tone. The search ends at a tone that is not steady, which is
    listed but not removed. Samples with no steady tone are returned unchanged.
    """
    tones: list[Tone] = []
    cleaned = samples
    while len(tones) < MAX_TONES:
        strongest = _find_strongest_tone(cleaned)
        if strongest is None:
            break
        tones.append(strongest)
        if not strongest.is_steady:
            break
        sinusoids = _complex_sinusoids([0.0, *(tone.frequency for tone in tones)], len(samples))
        basis = torch.linalg.qr(sinusoids.mT).Q.to(samples.dtype)
        cleaned = samples - basis @ (basis.mH @ samples)
    return cleaned, tones


def _find_strongest_tone(samples: Tensor) -> Tone | None:
    """Return the highest peak in the spectrum of `samples [N, M]`, or None if it may be noise."""
    length = len(samples)
    if length < 4 * (GUARD_BINS + REFERENCE_BINS):
        return None
    samples = samples - samples.mean(0)
    samples = (samples / power(samples).mean(0).sqrt().clamp_min(1e-300)).to(torch.complex64)
    spectrum = energy(torch.fft.fft(samples, dim=0))
    peak = int(spectrum.argmax())
    distances = GUARD_BINS + 1 + torch.arange(REFERENCE_BINS)
    reference = spectrum[(peak + torch.cat([distances, -distances])) % length]
    if not spectrum[peak] > MIN_PROMINENCE * reference.quantile(0.85):
        return None
    frequency = _refine_frequency(samples, peak / length)
    mixed_down = _complex_sinusoids([frequency], length).mH * samples
    quarters = torch.stack([quarter.sum(0) for quarter in mixed_down.chunk(4)])
    is_steady = energy(quarters.sum(0)) > MIN_COHERENCE * 4 * energy(quarters).sum()
    return Tone((frequency + 0.5) % 1 - 0.5, bool(is_steady))


def _refine_frequency(samples: Tensor, frequency: float) -> float:
    """Locate a spectral peak of `samples [N, M]` between FFT bins, in cycles a sample.

    Two grids around `frequency` are searched, with steps of 1/8 and then 1/64 of a bin. On each, a
    parabola is fitted to the best point and its two neighbours.
    """
    length = len(samples)
    for step in (1 / 8, 1 / 64):
        trials = [frequency + side * step / length for side in range(-5, 6)]
        energies = energy(_complex_sinusoids(trials, length).conj() @ samples.to(torch.complex128))
        best = min(max(int(energies.argmax()), 1), len(trials) - 2)
        low, middle, high = energies[best - 1 : best + 2].tolist()
        vertex = (high - low) / max(2 * (2 * middle - low - high), 1e-9 * middle)
        frequency = trials[best] + min(max(vertex, -1), 1) * step / length
    return frequency


def _complex_sinusoids(frequencies: list[float], length: int) -> Tensor:
    """Return `exp(2πj·f·i)`, complex128 `[frequencies, length]`, for f in cycles a sample."""
    cycles = torch.tensor(frequencies, dtype=torch.float64).unsqueeze(-1) * torch.arange(length)
    return torch.exp(2j * math.pi * cycles)
