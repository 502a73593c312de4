"""Products with the candidates' data signals, over all chips or only over the chips in use.

A *chip* is one of the L samples over which a symbol is spread. In a spatially coupled scheme, chip
l of all symbols forms *lane* l, and a user is silent outside its *window* of W lanes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfasura.core.tensors import lookup
from torchfasura.functional import correlate, despread, mix


class DataProducts:
    """The three products that a refiner's layer takes with the data signals, over all L chips."""

    def mix(self, data: Tensor, channels: Tensor) -> Tensor:
        """Sum `data [..., C, T·L]` through `channels [..., C, M]`, to samples `[..., T·L, M]`."""
        return mix(data, channels)

    def correlate(self, data: Tensor, samples: Tensor) -> Tensor:
        """Correlate `data [..., C, T·L]` with `samples [..., T·L, M]`: `dᴴR`, `[..., C, M]`."""
        return correlate(data, samples)

    def despread(self, spreading: Tensor, channels: Tensor, samples: Tensor) -> Tensor:
        """Return the matched filter `a_tᴴR_t h*` of every symbol, `[..., C, T]`.

        Takes `spreading [..., C, T, L]`, `channels [..., C, M]` and `samples [..., T·L, M]`.
        """
        return despread(spreading, channels, samples)


class Window(NamedTuple):
    """The candidates of one frame that use the same lanes.

    Attributes:
        frame: The frame's position in the flattened batch.
        lanes: int64 `[W]`: the lanes that the candidates use.
        rows: int64 `[N]`: the candidates' positions, with all frames' rows laid end to end.
    """

    frame: int
    lanes: Tensor
    rows: Tensor


class WindowedProducts(DataProducts):
    """The products of `DataProducts`, computed one `Window` at a time to skip the silent chips.

    The methods take sequences `[..., C, T, W]` and data `[..., C, T·W]`, which hold only the W
    chips that a candidate uses. Samples keep all L chips.

    Args:
        spreading: The candidates' full sequences `[..., C, T, L]`.

    Attributes:
        spreading: `[..., C, T, W]`: the sequences without their silent chips.
    """

    def __init__(self, spreading: Tensor) -> None:
        *self.frames, candidates, self.symbols, self.chips = spreading.shape
        is_used = spreading.bool().any(-2)
        used_first = is_used.byte().argsort(dim=-1, descending=True, stable=True)
        lanes = used_first[..., : is_used.sum(-1).max()]
        self.spreading = spreading.gather(-1, lanes.unsqueeze(-2).expand(*spreading.shape[:-1], -1))

        lanes = lanes.flatten(0, -2)
        frames = torch.arange(len(lanes), device=lanes.device).unsqueeze(-1) // candidates
        keys, window_of_row = torch.cat([frames, lanes], -1).unique(dim=0, return_inverse=True)
        self.windows = [
            Window(int(key[0]), key[1:], (window_of_row == number).nonzero().flatten())
            for number, key in enumerate(keys)
        ]
        self.order = torch.cat([window.rows for window in self.windows]).argsort()

    def mix(self, data: Tensor, channels: Tensor) -> Tensor:
        samples = data.new_zeros(*self.frames, self.symbols * self.chips, channels.shape[-1])
        for frame, lanes, rows in self.windows:
            mixed = mix(self._select_rows(data, rows), self._select_rows(channels, rows))
            frame_samples = self._split_symbols(samples)[frame]
            frame_samples.index_add_(1, lanes, mixed.unflatten(0, (self.symbols, -1)))
        return samples

    def correlate(self, data: Tensor, samples: Tensor) -> Tensor:
        by_window = [
            correlate(self._select_rows(data, window.rows), self._select_samples(samples, window))
            for window in self.windows
        ]
        return self._join_windows(by_window)

    def despread(self, spreading: Tensor, channels: Tensor, samples: Tensor) -> Tensor:
        by_window = [
            despread(
                self._select_rows(spreading, window.rows),
                self._select_rows(channels, window.rows),
                self._select_samples(samples, window),
            )
            for window in self.windows
        ]
        return self._join_windows(by_window)

    def _select_rows(self, values: Tensor, rows: Tensor) -> Tensor:
        """Pick a window's N candidates from `values [..., C, *rest]`, giving `[N, *rest]`."""
        return lookup(values.flatten(0, len(self.frames)), rows)

    def _split_symbols(self, samples: Tensor) -> Tensor:
        """Reshape `samples [..., T·L, M]` to `[frames, T, L, M]`."""
        return samples.reshape(-1, self.symbols, self.chips, samples.shape[-1])

    def _select_samples(self, samples: Tensor, window: Window) -> Tensor:
        """Pick a window's frame and lanes from `samples [..., T·L, M]`, giving `[T·W, M]`."""
        frame_samples = self._split_symbols(samples)[window.frame]
        return frame_samples.index_select(1, window.lanes).flatten(0, 1)

    def _join_windows(self, by_window: list[Tensor]) -> Tensor:
        """Join each window's result `[N, *rest]` to `[..., C, *rest]`, in the candidates' order."""
        return lookup(torch.cat(by_window), self.order).unflatten(0, (*self.frames, -1))
