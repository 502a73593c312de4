"""Pilot books: how each kind is stored, looked up and scanned."""

import torch
from torch import Tensor, nn

from torchfasura.core.fast_path import on_fast_path
from torchfasura.core.tensors import as_integers, energy, from_integers, lookup
from torchfasura.scheme.modulation import HALF_ROOT, correlate

SCAN_ELEMENTS, GPU_SCAN_ELEMENTS = 2**23, 2**25  # pilot samples unpacked at a time


class Pilots(nn.Module):
    """The base class of pilot books. A subclass implements `forward`, and may speed up `scan`.

    Args:
        count: Pilots in the book (J).
        length: Complex samples in a pilot (n_p).
    """

    def __init__(self, count: int, length: int) -> None:
        super().__init__()
        self.count, self.length = count, length

    def forward(self, indices: Tensor) -> Tensor:
        """Look up the pilots of int64 `indices [...]`, as complex64 `[..., length]`."""
        raise NotImplementedError

    def scan(self, received: Tensor, among: Tensor | None = None) -> Tensor:
        """The energy `‖pᴴR‖²` that each pilot p collects, summed over the antennas.

        Args:
            received: Complex `[..., length, M]`: the pilot rows R.
            among: int64 `[..., N]`: the pilots to scan in each frame. By default all.

        Returns:
            Real `[..., N]`, or `[..., count]` for all.
        """
        if among is not None:
            return energy(correlate(self(among).to(received.dtype), received))
        everyone = torch.arange(self.count, device=received.device)
        # One product serves the whole batch, with its frames side by side.
        columns = received.movedim(-2, 0).flatten(1)
        shape = (*received.shape[:-2], received.shape[-1])
        most = SCAN_ELEMENTS if received.is_cpu else GPU_SCAN_ELEMENTS
        parts = [
            energy(correlate(self(part).to(received.dtype), columns).view(len(part), *shape))
            for part in everyone.split(max(1, most // self.length))
        ]
        return torch.cat(parts).movedim(0, -1)


class QpskPilots(Pilots):
    """Pilots stored as sign bits. Bits 2i and 2i+1 of a row are sample i's real and imaginary sign.

    Args:
        signs: uint8 `[count, bytes]`, least significant bit first, in a multiple of 8 bytes.
        length: Samples in a pilot.
        amplitude: Magnitude of a sample.
    """

    signs: Tensor
    samples: Tensor

    def __init__(self, signs: Tensor, length: int, amplitude: float) -> None:
        super().__init__(len(signs), length)
        self.part = amplitude * HALF_ROOT
        bits = torch.arange(256).unsqueeze(-1) >> torch.arange(8) & 1
        samples = torch.view_as_complex((self.part * (1 - 2 * bits)).float().view(256, 4, 2))
        self.register_buffer("signs", signs, persistent=False)
        self.register_buffer("samples", as_integers(samples), persistent=False)

    def forward(self, indices: Tensor) -> Tensor:
        unpacked = lookup(from_integers(self.samples), lookup(self.signs, indices).int())
        return unpacked.flatten(-2)[..., : self.length]

    def scan(self, received: Tensor, among: Tensor | None = None) -> Tensor:
        if not on_fast_path(received) or (received.requires_grad and torch.is_grad_enabled()):
            return super().scan(received, among)
        from torchfasura.kernels.scan import scan

        frames = received.reshape(-1, *received.shape[-2:])
        tables = [self.signs] * len(frames)
        if among is not None:
            tables = list(lookup(self.signs, among.reshape(len(frames), -1)))
        energies = torch.stack([scan(*pair) for pair in zip(tables, frames, strict=True)])
        return energies.view(*received.shape[:-2], -1).to(received.real.dtype) * self.part**2


class DensePilots(Pilots):
    """Any pilots at all, given as complex `[count, length]`."""

    samples: Tensor

    def __init__(self, samples: Tensor) -> None:
        super().__init__(*samples.shape)
        self.register_buffer("samples", as_integers(samples), persistent=False)

    def forward(self, indices: Tensor) -> Tensor:
        return lookup(from_integers(self.samples), indices)


class DftPilots(Pilots):
    """Pilot j has samples `amplitude·exp(2πi·row·j/count)`, one for each of `rows`."""

    rows: Tensor

    def __init__(self, rows: Tensor, count: int, amplitude: float) -> None:
        super().__init__(count, len(rows))
        self.amplitude = amplitude
        self.register_buffer("rows", rows, persistent=False)

    def forward(self, indices: Tensor) -> Tensor:
        angles = (indices.unsqueeze(-1) * self.rows % self.count).float() * (
            2 * torch.pi / self.count
        )
        return torch.complex(angles.cos(), angles.sin()) * self.amplitude

    def analyse(self, received: Tensor) -> Tensor:
        """`pᴴR` of every pilot by FFT: `[..., length, M]` to `[..., M, count]`."""
        grid = received.new_zeros(*received.shape[:-2], received.shape[-1], self.count)
        return torch.fft.fft(grid.index_copy_(-1, self.rows, received.mT * self.amplitude))

    def superpose(self, channels: Tensor) -> Tensor:
        """`Σ_j p_j h_j` by FFT: `[..., M, count]` to `[..., length, M]`."""
        grid = torch.fft.ifft(channels, norm="forward")
        return grid.index_select(-1, self.rows).mT * self.amplitude

    def scan(self, received: Tensor, among: Tensor | None = None) -> Tensor:
        energies = energy(self.analyse(received).mT)
        return energies if among is None else energies.gather(-1, among)
