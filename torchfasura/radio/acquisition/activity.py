"""What a capture shows of its frames without the codebook: edges, and cyclic prefixes."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d, minimum_filter1d
from torch import Tensor

from torchfasura.core.tensors import energy, power
from torchfasura.files.recordings import Stretch
from torchfasura.radio.demodulation import Capture

BLOCKS = 400  # in a frame, at which the edges are measured
MOST_ANTENNAS = 64
LEVEL_PIECES = 15
NEARBY_FRAMES = 8  # around a window, among which the quietest gives the noise


class Activity:
    """Measures the samples of one capture, with all antennas on one level."""

    def __init__(self, capture: Capture) -> None:
        self.capture, self.block = capture, max(capture.length // BLOCKS, 1)
        self.antennas = min(capture.size("a"), MOST_ANTENNAS)
        self.band = 0.0, 1.0  # middle and width, in cycles a sample
        if (grid := capture.grid) is not None:
            low, high = grid.bins[[0, -1]].tolist()
            middle = (low + high) / 2 + capture.carrier_hz / grid.spacing_hz
            self.band = middle / grid.fft_size, min((high - low + 2) / grid.fft_size, 1.0)
        self.blocks, self.rows = capture.length // self.block, math.ceil(self.block * self.band[1])
        self.levels = torch.ones((), dtype=torch.float64)
        places = list(capture.back_to_back())
        # Here and in `edges`, a small tensor kept from each piece would pin the heap around it.
        powers = torch.tensor(
            [
                power(self._cleaned(row, start, start + capture.length)).mean(0).tolist()
                for start, row, *_ in places[:: math.ceil(len(places) / LEVEL_PIECES)]
            ],
            dtype=torch.float64,
        )
        heard = powers.where(powers > 0, math.nan)
        self.levels = (
            heard.nanmedian(0).values.nan_to_num(float(heard.nan_to_num(0).max()) or 1).sqrt()
        )

    def read(self, row: int, start: int, stop: int) -> Tensor:
        """Cleaned and levelled complex64 `[stop − start, M]`."""
        return (self._cleaned(row, start, stop) / self.levels).to(torch.complex64)

    def _cleaned(self, row: int, start: int, stop: int) -> Tensor:
        samples = self.capture.samples(row, start, stop)
        cleaned, _ = self.capture.cleaned(torch.where(samples.isfinite(), samples, 0))
        return cleaned - cleaned.mean(0)

    def edges(self, stretch: Stretch) -> np.ndarray:
        """`[2, blocks]` in nats: how much each block looks like the start of a frame.

        A frame's users give the antennas a covariance R of their own. So `‖R − σ²I‖²` over a window
        of a frame's length has a kink where the window meets a frame, whether noise or another
        frame lies beside it. This is the size of that kink. Noise gives it a deviation of M.

        In the second row all blocks have one power, so that a loud neighbour hides nothing.
        """
        windows = (stretch.stop - stretch.start) // self.block - self.blocks + 1
        both, done = np.empty((2, 2, windows)), 0
        for piece in self._windows(stretch):
            both[..., done : done + piece.shape[-1]] = piece
            done += piece.shape[-1]
        traces, squares = both
        noise = (
            minimum_filter1d(traces, NEARBY_FRAMES * self.blocks, mode="nearest") / self.antennas
        )
        places, side = np.arange(traces.shape[-1]), max(self.blocks // 4, 1)
        before, after = (np.clip(places + shift, 0, places[-1]) for shift in (-side, side))

        def kink(values: np.ndarray) -> np.ndarray:
            return np.asarray(2 * values - values[:, before] - values[:, after])

        level = squares / np.maximum(traces, 1e-30)  # of the directions that hold the power
        level = np.maximum(maximum_filter1d(level, 2 * side + 1, mode="nearest"), 1e-15)
        samples = self.rows * self.blocks
        return np.asarray(samples / 2 * (kink(squares) - 2 * noise * kink(traces)) / level**2)

    def _windows(self, stretch: Stretch) -> Iterator[np.ndarray]:
        """`tr R` and `‖R‖²` of each window, `[2, 2, windows]`, a frame's worth at a time."""
        blocks, rows, held = self.blocks, self.rows, None
        total = (stretch.stop - stretch.start) // self.block
        for first in range(0, total, blocks):
            last = min(first + blocks, total)
            stop = stretch.start + last * self.block
            samples = self.read(stretch.row, stop - blocks * self.block, stop)[:, : self.antennas]
            if rows < self.block:
                spectrum = torch.fft.fft(samples, dim=0, norm="ortho")
                kept = spectrum[self._bins(len(samples), rows * blocks)]
                samples = torch.fft.ifft(kept, dim=0, norm="ortho")
            parts = samples.reshape(blocks, rows, -1)[first - last :]
            each = (parts.mH @ parts / (rows * blocks)).flatten(1)
            powers = power(parts).mean((1, 2)).clamp_min(1e-12).unsqueeze(-1)
            sums = torch.stack([each, each / powers]).to(torch.complex128).cumsum(1)
            windows = sums[:, -1:]
            if held is not None:
                windows = sums + (held[:, -1:] - held[:, : last - first])
            traces, held = windows[..., :: self.antennas + 1].real.sum(-1), sums
            yield torch.stack([traces, energy(windows)]).numpy()

    def _bins(self, length: int, count: int) -> Tensor:
        return (torch.arange(count) - count // 2 + round(self.band[0] * length)) % length

    def lag_products(self, samples: Tensor) -> Tensor:
        """`Σ_m y[i + fft_size]·y[i]*` within the band, scaled to unit mean power."""
        assert self.capture.grid is not None
        spectrum = torch.fft.fft(samples[:, : self.antennas], dim=0)
        bins = self._bins(len(samples), math.ceil(self.band[1] * len(samples)))
        inside = torch.zeros_like(spectrum).index_copy(0, bins, spectrum[bins])
        inside, lag = torch.fft.ifft(inside, dim=0), self.capture.grid.fft_size
        products = (inside[lag:] * inside[:-lag].conj()).sum(-1).to(torch.complex128)
        return products / power(products).mean().sqrt().clamp_min(1e-30)

    def prefixes(self, samples: Tensor) -> Tensor:
        """For each start of a frame in `samples`, how its prefixes repeat their symbols' ends.

        It is complex, with the phase of the carrier offset over one symbol. Noise gives it about
        unit power.
        """
        grid, starts = self.capture.grid, len(samples) - self.capture.length + 1
        total = torch.zeros(starts, dtype=torch.complex128)
        if grid is None or not grid.prefix:
            return total
        sums = torch.nn.functional.pad(self.lag_products(samples).cumsum(0), (1, 0))
        sums = sums[grid.prefix :] - sums[: -grid.prefix]
        for first in (grid.symbol_starts - grid.prefix).tolist():
            total += sums[first : first + starts]
        return total / (grid.symbols * grid.prefix * min(grid.prefix, 1 / self.band[1])) ** 0.5
