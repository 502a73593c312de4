"""An OFDM resource grid: where a frame's samples lie, and their waveform in time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchfasura.core.errors import InputError, check_integer, check_number, unknown
from torchfasura.core.limits import MAX_CHANNEL_USES
from torchfasura.core.plain import from_numpy, make_fields_plain

PLACEMENT_KEY = (
    1  # of the Philox stream. The placement is a stored format, and this is its version.
)
MOST_WAVEFORM = 2**22


@dataclass(frozen=True)
class ResourceGrid:
    """A frame's n samples, scattered over `subcarriers` × `symbols` cells.

    Scattering lets the pilot span the grid, so that a user's phase ramps can be measured on it.
    Subcarrier k is at `(k − subcarriers//2)·spacing_hz`.

    Args:
        subcarriers: Adjacent subcarriers in use.
        symbols: OFDM symbols in a frame.
        spacing_hz: Between subcarriers.
        fft_size: Time samples in a symbol. By default the first power of two from 4·subcarriers.
        prefix: Samples of cyclic prefix. By default 9 for each 128 of `fft_size`, as in LTE.
    """

    subcarriers: int = 32
    symbols: int = 100
    spacing_hz: float = 15e3
    fft_size: int = 0
    prefix: int = -1

    def __post_init__(self) -> None:
        make_fields_plain(self)
        check_integer("subcarriers", self.subcarriers, 1, MAX_CHANNEL_USES)
        check_integer("symbols", self.symbols, 1, MAX_CHANNEL_USES // self.subcarriers)
        check_number("spacing_hz", self.spacing_hz, 1e-3, 1e12)
        vars(self)["fft_size"] = self.fft_size or 1 << (4 * self.subcarriers - 1).bit_length()
        check_integer("fft_size", self.fft_size, self.subcarriers, MOST_WAVEFORM // self.symbols)
        if self.prefix == -1:
            vars(self)["prefix"] = round(self.fft_size * 9 / 128)
        check_integer("prefix", self.prefix, 0, self.fft_size)

    @classmethod
    def of(cls, given: "GridLike") -> "ResourceGrid":
        """From a grid, from a mapping of its fields, or the default."""
        if isinstance(given, ResourceGrid):
            return given
        if not isinstance(given := given or {}, Mapping):
            raise InputError(f"a grid is a ResourceGrid or a mapping of its fields, got {given!r}")
        for key in given.keys() - cls.__dataclass_fields__.keys():
            raise unknown("grid key", key, cls.__dataclass_fields__)
        return cls(**given)

    @property
    def cells(self) -> Tensor:
        """int64 `[n]`: sample i lies at `cells[i] = symbol·subcarriers + subcarrier`."""
        return torch.tensor(_placement(self.subcarriers * self.symbols))

    @property
    def sample_rate(self) -> float:
        """Of the waveform, in hertz."""
        return self.fft_size * self.spacing_hz

    @property
    def waveform_length(self) -> int:
        """Time samples in a frame."""
        return self.symbols * (self.fft_size + self.prefix)

    @property
    def bandwidth_hz(self) -> float:
        """A delay of τ seconds turns the phase by τ times this many cycles over the subcarriers."""
        return self.subcarriers * self.spacing_hz

    @property
    def duration_s(self) -> float:
        """A carrier offset of f hertz turns the phase by f times this many cycles over a frame."""
        return self.waveform_length / self.sample_rate

    def axes(self) -> tuple[Tensor, Tensor]:
        """Each subcarrier's and each symbol's distance from the middle, from −0.5 to 0.5."""
        across, along = (
            (torch.arange(n) + 0.5) / n - 0.5 for n in (self.subcarriers, self.symbols)
        )
        return across, along

    def check_fits(self, channel_uses: int) -> None:
        """Refuse frames of another length."""
        if channel_uses != self.subcarriers * self.symbols:
            raise InputError(
                f"a grid of {self.subcarriers} subcarriers by {self.symbols} symbols does not hold "
                f"a frame of {channel_uses} samples: give a grid with that product"
            )

    def modulate(self, signals: Tensor) -> Tensor:
        """Complex signals `[..., n]` to waveforms `[..., waveform_length]`.

        A waveform has its signal's energy, and that of the prefixes besides.
        """
        self.check_fits((signals := from_numpy(signals)).shape[-1])
        placed = signals.index_select(-1, self.cells.argsort().to(signals.device))
        rows = placed.unflatten(-1, (self.symbols, self.subcarriers))
        bins = nn.functional.pad(rows, (0, self.fft_size - self.subcarriers))
        symbols = torch.fft.ifft(bins.roll(-(self.subcarriers // 2), -1), norm="ortho")
        return torch.cat([symbols[..., self.fft_size - self.prefix :], symbols], -1).flatten(-2)

    def demodulate(self, samples: Tensor) -> Tensor:
        """Time samples `[..., waveform_length, M]` to `y [..., n, M]`, in the order of the signal.

        Each window starts half-way through its prefix, so a user may be that much early or late.
        """
        if (samples := from_numpy(samples)).shape[-2:-1] != (self.waveform_length,):
            raise InputError(
                f"the samples must be [..., {self.waveform_length}, antennas], got "
                f"{list(samples.shape)}"
            )
        early, start = self.prefix // 2, math.ceil(self.prefix / 2)
        windows = samples.unflatten(-2, (self.symbols, -1))[..., start : start + self.fft_size, :]
        bins = torch.fft.fft(windows.roll(-early, -2), dim=-2, norm="ortho")
        rows = bins.roll(self.subcarriers // 2, -2)[..., : self.subcarriers, :]
        return rows.flatten(-3, -2).index_select(-2, self.cells.to(samples.device))


GridLike = ResourceGrid | dict[str, Any] | None


@lru_cache(maxsize=4)
def _placement(cells: int) -> np.ndarray:
    return np.argsort(np.random.Philox(key=PLACEMENT_KEY).random_raw(cells), kind="stable")
