"""Pilot books: how each kind is stored, looked up and scanned."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchfasura.core import work
from torchfasura.core.fast_path import on_fast_path
from torchfasura.core.modules import forward_hooks
from torchfasura.core.tensors import (
    as_integers,
    energy,
    from_integers,
    lookup,
    real_imag_pairs,
    real_rows,
)
from torchfasura.functional.modulation import HALF_ROOT, correlate

SCAN_ELEMENTS, GPU_SCAN_ELEMENTS = 2**23, 2**25  # pilot samples unpacked at a time
RESCORED, SPARE = 1.5, 256  # for each of the strongest pilots, and more: 4 deviations of rounding
Collected = Callable[[Tensor, Tensor], Tensor]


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

        def collected(indices: Tensor, columns: Tensor) -> Tensor:
            return real_imag_pairs(correlate(self(indices).to(columns.dtype), columns))

        return self._in_pieces(collected, received, among)

    def screen(self, received: Tensor, strongest: int, among: Tensor | None = None) -> Tensor:
        """As `scan`, but only each frame's `strongest` need be exact, and none has a gradient."""
        with torch.no_grad():
            return self.scan(received, among)

    def _looks_up_as(self, kind: type["Pilots"]) -> bool:
        """Whether that class's shortcuts hold: no subclass or hook has changed the pilots."""
        return getattr(self.forward, "__func__", None) is kind.forward and not forward_hooks(self)

    def _in_pieces(self, collected: Collected, columns: Tensor, among: Tensor | None) -> Tensor:
        """The squared norms of what pilots collect, with a bounded number unpacked at a time."""
        frames, most = columns.shape[:-2], SCAN_ELEMENTS if columns.is_cpu else GPU_SCAN_ELEMENTS
        if among is not None:
            pieces = among.split(max(1, most // (self.length * max(frames.numel(), 1))), -1)
            return _joined([collected(piece, columns).square().sum(-1) for piece in pieces], -1)
        # One product serves the whole batch, with its frames side by side.
        columns = columns.movedim(-2, 0).flatten(1)
        everyone = torch.arange(self.count, device=columns.device)
        energies = [
            collected(piece, columns).view(len(piece), *frames, -1).square().sum(-1)
            for piece in everyone.split(max(1, most // max(self.length, columns.shape[-1])))
        ]
        return _joined(energies, 0).movedim(0, -1)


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
        has_gradient = received.requires_grad and torch.is_grad_enabled()
        if has_gradient or not (on_fast_path(received) and self._looks_up_as(QpskPilots)):
            return super().scan(received, among)
        from torchfasura.kernels.scan import scan

        return self._by_kernel(scan, received, among)

    def screen(self, received: Tensor, strongest: int, among: Tensor | None = None) -> Tensor:
        """A first pass in 8 bits on the CPU, or in half precision elsewhere, and then `scan`."""
        count = self.count if among is None else among.shape[-1]
        rescored = int(RESCORED * strongest) + SPARE
        is_plain = type(self).scan is QpskPilots.scan and self._looks_up_as(QpskPilots)
        if 2 * rescored > count or not is_plain or (received.is_cpu and not on_fast_path(received)):
            return super().screen(received, strongest, among)
        received = received.detach()
        if received.is_cpu:
            from torchfasura.kernels.screen import screen

            energies = self._by_kernel(screen, received, among)
        else:
            energies = self.scan_in_half_precision(received, among)
        picks = energies.topk(rescored, sorted=False).indices
        indices = picks if among is None else among.gather(-1, picks)
        return energies.scatter_(-1, picks, self.scan(received, indices))

    def scan_in_half_precision(self, received: Tensor, among: Tensor | None = None) -> Tensor:
        """About what `scan` gives. The signs are exact, and the samples keep 11 bits."""
        rows = real_rows(received)
        scales = torch.linalg.vector_norm(rows, dim=-2).amax(-1, keepdim=True).clamp_min(1e-30)
        signs = real_imag_pairs(from_integers(self.samples)).sign().half()

        def collected(indices: Tensor, columns: Tensor) -> Tensor:
            pilots = lookup(signs, lookup(self.signs, indices).int()).flatten(-2)
            return (pilots[..., : 2 * self.length] @ columns).float()

        energies = self._in_pieces(collected, (rows / scales.unsqueeze(-1)).half(), among)
        return energies * (self.part * scales).square()

    def _by_kernel(self, kernel: Collected, received: Tensor, among: Tensor | None) -> Tensor:
        frames = received.reshape(-1, *received.shape[-2:])
        tables = [self.signs] * len(frames)
        if among is not None:
            tables = list(lookup(self.signs, among.reshape(len(frames), -1)))
        # For each byte of signs, a pilot adds one of 256 tabulated sums, of 2M real numbers.
        sums = (len(tables[0]) + 256) * self.signs.shape[-1]
        work.report(lambda: sums * 2 * frames.shape[-1] * int(frames.flatten(1).any(-1).sum()))
        energies = torch.stack([kernel(*pair) for pair in zip(tables, frames, strict=True)])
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
        if not self._looks_up_as(DftPilots):
            return super().scan(received, among)
        energies = energy(self.analyse(received).mT)
        return energies if among is None else energies.gather(-1, among)


def _joined(parts: list[Tensor], axis: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)
