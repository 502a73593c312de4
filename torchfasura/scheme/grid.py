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
    """An OFDM grid of `subcarriers` × `symbols` cells, over which a frame's n samples lie.

    The samples are scattered by a fixed permutation. So the pilot spans the grid, and a user's
    phase ramps can be measured on it. Subcarrier k is at `(k − subcarriers//2)·spacing_hz` hertz.

    Args:
        subcarriers: Adjacent subcarriers in use.
        symbols: OFDM symbols in a frame.
        spacing_hz: Between subcarriers, in hertz.
        fft_size: Time samples in a symbol, without its prefix. By default the first power of two
            from 4·subcarriers.
        prefix: Time samples of cyclic prefix. By default 9 for each 128 of `fft_size`, as in LTE.

    Example:
        >>> import torch
        >>> from torchfasura import Codebook, ResourceGrid, Scheme, Transmitter
        >>> grid = ResourceGrid(subcarriers=16, symbols=20)  # the small scheme's 320 samples
        >>> grid.fft_size, grid.prefix, grid.sample_rate
        (64, 4, 960000.0)
        >>> signals = Transmitter(Codebook(Scheme.small()))(torch.randint(2, (1, 40)))
        >>> waveforms = grid.modulate(signals)
        >>> waveforms.shape
        torch.Size([1, 1360])
        >>> torch.allclose(grid.demodulate(waveforms.mT), signals.mT, atol=1e-4)
        True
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
        """A grid from a `ResourceGrid`, a mapping of its fields, or None for the default."""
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
        """Time samples a second, in hertz: `fft_size·spacing_hz`."""
        return self.fft_size * self.spacing_hz

    @property
    def waveform_length(self) -> int:
        """Time samples in a frame, prefixes included: `symbols·(fft_size + prefix)`."""
        return self.symbols * (self.fft_size + self.prefix)

    @property
    def bandwidth_hz(self) -> float:
        """The occupied band in hertz: `subcarriers·spacing_hz`.

        A delay of τ seconds turns the phase by `τ·bandwidth_hz` cycles over the subcarriers.
        """
        return self.subcarriers * self.spacing_hz

    @property
    def duration_s(self) -> float:
        """A frame's length in seconds, prefixes included.

        A carrier offset of f hertz turns the phase by `f·duration_s` cycles over a frame.
        """
        return self.waveform_length / self.sample_rate

    def axes(self) -> tuple[Tensor, Tensor]:
        """The positions of the subcarriers and of the symbols: `[subcarriers]` and `[symbols]`.

        Each is a distance from the middle as a share of its axis, so between −0.5 and 0.5.
        """
        across, along = (
            (torch.arange(n) + 0.5) / n - 0.5 for n in (self.subcarriers, self.symbols)
        )
        return across, along

    def check_fits(self, channel_uses: int) -> None:
        """Raise `InputError` unless the grid has exactly `channel_uses` cells."""
        if channel_uses != self.subcarriers * self.symbols:
            raise InputError(
                f"a grid of {self.subcarriers} subcarriers by {self.symbols} symbols does not hold "
                f"a frame of {channel_uses} samples: give a grid with that product"
            )

    def modulate(self, signals: Tensor) -> Tensor:
        """Turn complex signals `[..., n]` into OFDM waveforms `[..., waveform_length]`.

        The inverse FFT is unitary, so a waveform has its signal's energy plus that of the prefixes.
        """
        self.check_fits((signals := from_numpy(signals)).shape[-1])
        placed = signals.index_select(-1, self.cells.argsort().to(signals.device))
        rows = placed.unflatten(-1, (self.symbols, self.subcarriers))
        bins = nn.functional.pad(rows, (0, self.fft_size - self.subcarriers))
        symbols = torch.fft.ifft(bins.roll(-(self.subcarriers // 2), -1), norm="ortho")
        return torch.cat([symbols[..., self.fft_size - self.prefix :], symbols], -1).flatten(-2)

    def demodulate(self, samples: Tensor) -> Tensor:
        """Turn time samples `[..., waveform_length, M]` into a receiver's input `y [..., n, M]`.

        It undoes `modulate` at each antenna. Each FFT window starts half-way through its prefix, so
        a user may be half a prefix early or late.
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
