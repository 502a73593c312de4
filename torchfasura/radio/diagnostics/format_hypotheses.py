"""The usual ways in which a capture is misread, each as another way to read it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfasura.core.errors import InputError
from torchfasura.core.tensors import energy, power
from torchfasura.radio.acquisition.activity import Activity
from torchfasura.radio.demodulation import Capture
from torchfasura.scheme import ResourceGrid

LTE_RATE = 1.92e6  # at which the long prefix of LTE and NR has one sample more
HARMONICS = 4


class Remedy(NamedTuple):
    """Another reading, and what to tell the user if it decodes."""

    capture: Capture
    advice: str


def remedies(capture: Capture) -> Iterator[Remedy]:
    """For a short capture, simplest cause first. Each leaves the start and carrier to a search."""
    yield Remedy(capture, "")
    if not capture.remove_tones:
        advice = "a steady tone interferes: leave out --remove-tones false"
        yield Remedy(replace(capture, remove_tones=True), advice)
    flag = "leave out" if capture.conjugate else "pass"
    advice = f"the samples look conjugated: {flag} --conjugate"
    yield Remedy(replace(capture, conjugate=not capture.conjugate), advice)
    if (grid := capture.grid) is None:
        return
    activity = Activity(capture)
    samples = activity.read(0, 0, capture.size("s"))
    shift = _band_shift(samples, grid) - round(capture.carrier_hz / grid.spacing_hz)
    prefix = _likeliest_prefix(activity.lag_products(samples), grid)
    extra = max(round(grid.sample_rate / LTE_RATE), 1)
    changes: list[tuple[str, dict[str, Any]]] = [
        (
            f"the DC subcarrier seems {'in use' if grid.empty_dc else 'empty'}",
            {"empty_dc": not grid.empty_dc},
        ),
        *(
            (
                "the cyclic prefix seems to differ",
                {"prefix": each, "long_prefix": long, "long_every": 0},
            )
            for each in dict.fromkeys([grid.prefix, prefix])
            for long in (each + extra, 0)
        ),
        ("the band seems to lie elsewhere", {"centre": grid.centre + shift}),
    ]
    for cause, fields in changes:
        with suppress(InputError):  # no such grid
            other = replace(grid, **fields)
            if other != grid and other.waveform_length <= capture.size("s"):
                changed = {k: v for k, v in fields.items() if v != getattr(grid, k)}
                given = ", ".join(f"{k}: {str(v).lower()}" for k, v in changed.items())
                advice = f'{cause}: add it to --grid, as "{{{given}}}"'
                yield Remedy(replace(capture, grid=other, length=other.waveform_length), advice)
    for whole in dict.fromkeys(filter(None, (shift, shift + 1, shift - 1))):
        with suppress(InputError):
            yield Remedy(
                replace(capture, carrier_hz=capture.carrier_hz + whole * grid.spacing_hz), ""
            )


def _band_shift(samples: Tensor, grid: ResourceGrid) -> int:
    """By how many bins the power lies above the grid's."""
    pieces = samples[: len(samples) // grid.fft_size * grid.fft_size].unflatten(
        0, (-1, grid.fft_size)
    )
    spectrum = energy(torch.fft.fft(pieces, dim=1)).sum(0)
    band = torch.zeros_like(spectrum).index_fill(0, grid.bins % grid.fft_size, 1)
    overlaps = torch.fft.ifft(torch.fft.fft(spectrum) * torch.fft.fft(band).conj()).real
    return (int(overlaps.argmax()) + grid.fft_size // 2) % grid.fft_size - grid.fft_size // 2


def _likeliest_prefix(products: Tensor, grid: ResourceGrid) -> int:
    """The one at whose period the samples repeat themselves one symbol later."""
    spectrum = power(torch.fft.fft(products - products.mean(), 8 * len(products)))
    periods = grid.fft_size + torch.arange(1, grid.fft_size + 1).unsqueeze(-1)
    lines = (len(spectrum) * torch.arange(1, HARMONICS + 1) / periods).round().long() % len(
        spectrum
    )
    return 1 + int((spectrum[lines] + spectrum[-lines]).sum(-1).argmax())
