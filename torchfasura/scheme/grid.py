"""An OFDM resource grid: where a frame's samples lie, and their waveform in time."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfasura.core.errors import InputError, check_integer, check_number, unknown_name_error
from torchfasura.core.limits import MAX_CHANNEL_USES
from torchfasura.core.plain import from_numpy, make_fields_plain

# The Philox key of the permutation that places samples on the grid. Recordings depend on the
# permutation, so the key also serves as a format version.
PLACEMENT_KEY = 1
# The limit on a frame's time samples, without prefixes.
MAX_WAVEFORM_SAMPLES = 2**22
# The fields that are left out of files and of `repr` while they are zero or false.
OPTIONAL_FIELDS = ("empty_dc", "centre", "long_prefix", "long_every")
# In LTE and NR, half a millisecond holds one OFDM symbol for each of this many hertz of spacing.
SPACING_PER_SYMBOL_HZ = 15e3 / 7


@dataclass(frozen=True)
class ResourceGrid:
    """An OFDM grid of `subcarriers` × `symbols` cells, over which a frame's n samples lie.

    The samples are scattered by a fixed permutation. So the pilot spans the grid, and a user's
    phase ramps can be measured on it. Subcarrier k is at `bins[k]·spacing_hz` hertz.

    Args:
        subcarriers: Adjacent subcarriers in use.
        symbols: OFDM symbols in a frame.
        spacing_hz: The subcarrier spacing, in hertz.
        fft_size: Time samples in a symbol, without its prefix. By default the first power of two
            from 4·subcarriers.
        prefix: Time samples of cyclic prefix. By default 9 for each 128 of `fft_size`, as in LTE.
        empty_dc: Leave the bin at 0 Hz empty. The subcarriers from there on move up by one.
        centre: The bin of subcarrier `subcarriers//2`, for a band that is away from 0 Hz.
        long_prefix: Time samples of the longer prefix that LTE and NR give some symbols, the
            frame's first among them. By default there is none.
        long_every: Symbols from one long prefix to the next. By default half a millisecond's: 7
            at 15 kHz, and 14 at 30 kHz.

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
    empty_dc: bool = False
    centre: int = 0
    long_prefix: int = 0
    long_every: int = 0

    def __post_init__(self) -> None:
        """Fill in the default FFT size and prefix, and check all fields."""
        make_fields_plain(self)
        check_integer("subcarriers", self.subcarriers, 1, MAX_CHANNEL_USES)
        check_integer("symbols", self.symbols, 1, MAX_CHANNEL_USES // self.subcarriers)
        check_number("spacing_hz", self.spacing_hz, 1e-3, 1e12)
        vars(self)["fft_size"] = self.fft_size or 1 << (4 * self.subcarriers - 1).bit_length()
        check_integer(
            "fft_size", self.fft_size, self.subcarriers, MAX_WAVEFORM_SAMPLES // self.symbols
        )
        if self.prefix == -1:
            vars(self)["prefix"] = round(self.fft_size * 9 / 128)
        check_integer("prefix", self.prefix, 0, self.fft_size)
        check_integer("long_every", self.long_every, 0, MAX_CHANNEL_USES)
        if self.long_prefix != 0:
            check_integer("long_prefix", self.long_prefix, self.prefix, self.fft_size)
        elif self.long_every:
            raise InputError(
                "long_every counts the symbols between long prefixes: give long_prefix"
            )
        if not isinstance(self.empty_dc, bool):
            raise InputError(f"empty_dc must be true or false, got {self.empty_dc!r}")
        check_integer("centre", self.centre, -self.fft_size, self.fft_size)
        lowest, highest = self.bins[[0, -1]].tolist()
        if lowest < -(self.fft_size // 2) or highest > (self.fft_size - 1) // 2:
            raise InputError(
                f"bins {lowest} to {highest} do not fit an FFT of {self.fft_size}: raise fft_size, "
                "or bring centre nearer to 0"
            )

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.fields().items())
        return f"ResourceGrid({arguments})"

    def fields(self) -> dict[str, Any]:
        """Return the fields as the mapping that files store, without the options not in use."""
        return {
            name: value
            for name, value in asdict(self).items()
            if value or name not in OPTIONAL_FIELDS
        }

    @classmethod
    def of(cls, given: "GridLike") -> "ResourceGrid":
        """Make a grid from a `ResourceGrid`, a mapping of its fields, or None for the default."""
        if isinstance(given, ResourceGrid):
            return given
        given = given or {}
        if not isinstance(given, Mapping):
            raise InputError(f"a grid is a ResourceGrid or a mapping of its fields, got {given!r}")
        for key in given.keys() - cls.__dataclass_fields__.keys():
            raise unknown_name_error("grid key", key, cls.__dataclass_fields__)
        return cls(**given)

    @property
    def cells(self) -> Tensor:
        """The cell of each sample, int64 `[n]`, numbered `symbol·subcarriers + subcarrier`."""
        return torch.tensor(_cell_permutation(self.subcarriers * self.symbols))

    @property
    def bins(self) -> Tensor:
        """int64 `[subcarriers]`: each subcarrier's frequency, in spacings above the carrier."""
        bins = torch.arange(self.subcarriers, device="cpu") - self.subcarriers // 2 + self.centre
        return bins + (bins >= 0) if self.empty_dc and bins[0] <= 0 else bins

    @property
    def prefixes(self) -> Tensor:
        """int64 `[symbols]`: the time samples in each symbol's cyclic prefix."""
        prefixes = torch.full((self.symbols,), self.prefix, device="cpu")
        long_every = self.long_every or max(round(self.spacing_hz / SPACING_PER_SYMBOL_HZ), 1)
        prefixes[::long_every] = self.long_prefix or self.prefix
        return prefixes

    @property
    def symbol_starts(self) -> Tensor:
        """int64 `[symbols]`: the time sample at which each symbol begins, after its prefix."""
        return (self.prefixes + self.fft_size).cumsum(0) - self.fft_size

    @property
    def sample_rate(self) -> float:
        """Time samples a second, in hertz: `fft_size·spacing_hz`."""
        return self.fft_size * self.spacing_hz

    @property
    def waveform_length(self) -> int:
        """Time samples in a frame, prefixes included."""
        return int(self.symbol_starts[-1]) + self.fft_size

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
        """Return the positions of the subcarriers `[subcarriers]` and of the symbols `[symbols]`.

        A position is the distance from the middle of the grid, as a fraction of the bandwidth or
        of the duration. So it lies from about −0.5 to 0.5. Both tensors are always float32.
        """
        period = self.fft_size + self.prefix
        starts = self.symbol_starts
        frequencies = (self.bins - self.bins[0]).float()
        times = (starts - starts[0]).float() / period
        return (
            _centre_and_scale(frequencies, self.subcarriers),
            _centre_and_scale(times, self.waveform_length / period),
        )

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
        signals = from_numpy(signals)
        self.check_fits(signals.shape[-1])
        in_cell_order = signals.index_select(-1, self.cells.argsort().to(signals.device))
        rows = in_cell_order.unflatten(-1, (self.symbols, self.subcarriers))
        spectra = rows.new_zeros(*rows.shape[:-1], self.fft_size)
        spectra = spectra.index_copy(-1, self.bins.to(rows.device) % self.fft_size, rows)
        # A prefix has negative offsets, which wrap round to the end of its symbol.
        symbol_of_sample = torch.arange(self.symbols).repeat_interleave(
            self.prefixes + self.fft_size
        )
        offsets = (
            torch.arange(len(symbol_of_sample)) - self.symbol_starts[symbol_of_sample]
        ) % self.fft_size
        time_samples = torch.fft.ifft(spectra, norm="ortho").flatten(-2)
        return time_samples.index_select(
            -1, (symbol_of_sample * self.fft_size + offsets).to(rows.device)
        )

    def demodulate(self, samples: Tensor) -> Tensor:
        """Turn time samples `[..., waveform_length, M]` into a receiver's input `y [..., n, M]`.

        This undoes `modulate` at each antenna. Each FFT window starts half a prefix early, so a
        user may be that much early or late.
        """
        samples = from_numpy(samples)
        if samples.shape[-2:-1] != (self.waveform_length,):
            raise InputError(
                f"the samples must be [..., {self.waveform_length}, antennas], got "
                f"{list(samples.shape)}"
            )
        advance = self.prefix // 2
        times = torch.arange(self.fft_size)
        times = self.symbol_starts.unsqueeze(-1) + (times + advance) % self.fft_size - advance
        windows = samples.index_select(-2, times.flatten().to(samples.device))
        spectra = torch.fft.fft(windows.unflatten(-2, times.shape), dim=-2, norm="ortho")
        rows = spectra.index_select(-2, self.bins.to(samples.device) % self.fft_size)
        return rows.flatten(-3, -2).index_select(-2, self.cells.to(samples.device))


GridLike = ResourceGrid | dict[str, Any] | None


@lru_cache(maxsize=4)
def _cell_permutation(cells: int) -> np.ndarray:
    """The fixed pseudorandom permutation of `range(cells)` that assigns samples to cells."""
    return np.argsort(np.random.Philox(key=PLACEMENT_KEY).random_raw(cells), kind="stable")


def _centre_and_scale(positions: Tensor, width: float) -> Tensor:
    """Shift rising `positions`, which start at 0, to be symmetric about 0. Divide by `width`."""
    return (positions + 0.5) / width - (float(positions[-1]) + 1) / (2 * width)
