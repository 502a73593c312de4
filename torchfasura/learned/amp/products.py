"""The products of the candidates' data signals, dense or over each one's window of lanes."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfasura.core.tensors import lookup
from torchfasura.scheme import correlate, despread, mix


class DataProducts:
    """Over every chip, as `torchfasura.scheme` defines them."""

    def mix(self, data: Tensor, channels: Tensor) -> Tensor:
        """Samples `[..., T·L, M]` of the candidates' data through their channels."""
        return mix(data, channels)

    def correlate(self, data: Tensor, samples: Tensor) -> Tensor:
        """`dᴴR` `[..., C, M]` of data `[..., C, T·L]` and samples `[..., T·L, M]`."""
        return correlate(data, samples)

    def despread(self, spreading: Tensor, channels: Tensor, samples: Tensor) -> Tensor:
        """`a_tᴴR_t h*` `[..., C, T]`: the matched filter of every symbol."""
        return despread(spreading, channels, samples)


class Window(NamedTuple):
    """The candidates of one frame that use the same lanes. Rows count through all frames."""

    frame: int
    lanes: Tensor
    rows: Tensor


class WindowedProducts(DataProducts):
    """The same products with the zero chips left out, one window at a time.

    Its sequences and data hold only the W chips that a candidate uses. `spreading` is the given
    `[..., C, T, L]` cut down to that `[..., C, T, W]`.
    """

    def __init__(self, spreading: Tensor) -> None:
        *self.frames, count, self.symbols, self.chips = spreading.shape
        used = spreading.bool().any(-2)
        lanes = used.byte().argsort(dim=-1, descending=True, stable=True)[..., : used.sum(-1).max()]
        self.spreading = spreading.gather(-1, lanes.unsqueeze(-2).expand(*spreading.shape[:-1], -1))
        lanes = lanes.flatten(0, -2)
        frames = torch.arange(len(lanes), device=lanes.device).unsqueeze(-1) // count
        keys, owners = torch.cat([frames, lanes], -1).unique(dim=0, return_inverse=True)
        self.windows = [
            Window(int(key[0]), key[1:], (owners == number).nonzero().flatten())
            for number, key in enumerate(keys)
        ]
        self.order = torch.cat([window.rows for window in self.windows]).argsort()

    def mix(self, data: Tensor, channels: Tensor) -> Tensor:
        samples = data.new_zeros(*self.frames, self.symbols * self.chips, channels.shape[-1])
        for frame, lanes, rows in self.windows:
            part = mix(self._rows(data, rows), self._rows(channels, rows))
            self._slots(samples)[frame].index_add_(1, lanes, part.unflatten(0, (self.symbols, -1)))
        return samples

    def correlate(self, data: Tensor, samples: Tensor) -> Tensor:
        return self._joined(
            [correlate(self._rows(data, w.rows), self._within(samples, w)) for w in self.windows]
        )

    def despread(self, spreading: Tensor, channels: Tensor, samples: Tensor) -> Tensor:
        parts = [
            despread(
                self._rows(spreading, w.rows),
                self._rows(channels, w.rows),
                self._within(samples, w),
            )
            for w in self.windows
        ]
        return self._joined(parts)

    def _rows(self, values: Tensor, rows: Tensor) -> Tensor:
        return lookup(values.flatten(0, len(self.frames)), rows)

    def _slots(self, samples: Tensor) -> Tensor:
        return samples.reshape(-1, self.symbols, self.chips, samples.shape[-1])

    def _within(self, samples: Tensor, window: Window) -> Tensor:
        return self._slots(samples)[window.frame].index_select(1, window.lanes).flatten(0, 1)

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return lookup(torch.cat(parts), self.order).unflatten(0, (*self.frames, -1))
