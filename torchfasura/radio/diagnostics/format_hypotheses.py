"""Other ways to read a capture, one for each common mistake about its format."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfasura.core.errors import InputError
from torchfasura.core.tensors import energy, power
from torchfasura.radio.acquisition.activity import ActivityMeter
from torchfasura.radio.demodulation import Capture
from torchfasura.scheme import ResourceGrid

LTE_RATE = (
    1.92e6  # The sample rate in hertz at which LTE's and NR's long prefix is 1 sample longer.
)
HARMONICS = 4  # How many multiples of the symbol rate are summed to estimate the prefix.


class FormatHypothesis(NamedTuple):
    """A way to read a capture.

    Attributes:
        capture: The same samples, with the settings to try.
        advice: What to print if the frame decodes with these settings. It is empty if only the
            frame's start or carrier offset would change.
    """

    capture: Capture
    advice: str


def propose_formats(capture: Capture) -> Iterator[FormatHypothesis]:
    """Yield ways to read a short capture, from the present one to the least simple change.

    They differ in tone removal and conjugation and, on OFDM, in the grid or by whole subcarriers
    of carrier offset. Each leaves the frame's start and exact carrier offset to a search.
    """
    yield FormatHypothesis(capture, "")
    if not capture.remove_tones:
        advice = "a steady tone interferes: leave out --remove-tones false"
        yield FormatHypothesis(replace(capture, remove_tones=True), advice)
    action = "leave out" if capture.conjugate else "pass"
    advice = f"the samples look conjugated: {action} --conjugate"
    yield FormatHypothesis(replace(capture, conjugate=not capture.conjugate), advice)
    grid = capture.grid
    if grid is None:
        return
    activity = ActivityMeter(capture)
    samples = activity.read(0, 0, capture.size("s"))
    band_shift = _estimate_band_shift(samples, grid) - round(capture.carrier_hz / grid.spacing_hz)
    prefix = _estimate_prefix(activity.lag_products(samples), grid)
    for cause, fields in _propose_grid_changes(grid, prefix, band_shift):
        with suppress(InputError):  # The fields may not make a valid grid.
            other_grid = replace(grid, **fields)
            if other_grid != grid and other_grid.waveform_length <= capture.size("s"):
                changed = replace(capture, grid=other_grid, length=other_grid.waveform_length)
                advice = f'{cause}: add it to --grid, as "{_format_changes(grid, fields)}"'
                yield FormatHypothesis(changed, advice)
    for subcarriers in filter(None, (band_shift, band_shift + 1, band_shift - 1)):
        with suppress(InputError):  # The carrier offset may be beyond half the sample rate.
            carrier_hz = capture.carrier_hz + subcarriers * grid.spacing_hz
            yield FormatHypothesis(replace(capture, carrier_hz=carrier_hz), "")


def _propose_grid_changes(
    grid: ResourceGrid, estimated_prefix: int, band_shift: int
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each way in which the grid may be wrong: a phrase, and the corrected fields."""
    dc_state = "in use" if grid.empty_dc else "empty"
    yield f"the DC subcarrier seems {dc_state}", {"empty_dc": not grid.empty_dc}
    extra_samples = max(round(grid.sample_rate / LTE_RATE), 1)
    for prefix in dict.fromkeys([grid.prefix, estimated_prefix]):
        for long_prefix in (prefix + extra_samples, 0):
            fields = {"prefix": prefix, "long_prefix": long_prefix, "long_every": 0}
            yield "the cyclic prefix seems to differ", fields
    yield "the band seems to lie elsewhere", {"centre": grid.centre + band_shift}


def _format_changes(grid: ResourceGrid, fields: dict[str, Any]) -> str:
    """Write the `fields` that differ from the grid's as a YAML mapping, such as `{prefix: 12}`."""
    changes = [
        f"{name}: {str(value).lower()}"
        for name, value in fields.items()
        if value != getattr(grid, name)
    ]
    return "{" + ", ".join(changes) + "}"


def _estimate_band_shift(samples: Tensor, grid: ResourceGrid) -> int:
    """Estimate by how many subcarriers the band of `samples [N, M]` lies above the grid's band."""
    size = grid.fft_size
    pieces = samples[: len(samples) // size * size].unflatten(0, (-1, size))
    spectrum = energy(torch.fft.fft(pieces, dim=1)).sum(0)
    band = torch.zeros_like(spectrum).index_fill(0, grid.bins % size, 1)
    overlaps = torch.fft.ifft(torch.fft.fft(spectrum) * torch.fft.fft(band).conj()).real
    return (int(overlaps.argmax()) + size // 2) % size - size // 2


def _estimate_prefix(lag_products: Tensor, grid: ResourceGrid) -> int:
    """Estimate the cyclic prefix's length in samples, from `ActivityMeter.lag_products`.

    The products are large during each prefix, so they have a period of `fft_size + prefix`. The
    prefix is chosen whose period has the strongest spectral lines.
    """
    spectrum = power(torch.fft.fft(lag_products - lag_products.mean(), 8 * len(lag_products)))
    periods = grid.fft_size + torch.arange(1, grid.fft_size + 1).unsqueeze(-1)
    frequencies = len(spectrum) * torch.arange(1, HARMONICS + 1) / periods
    lines = frequencies.round().long() % len(spectrum)
    return 1 + int((spectrum[lines] + spectrum[-lines]).sum(-1).argmax())
