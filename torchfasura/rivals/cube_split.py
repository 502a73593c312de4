"""The cube-split constellation (Ngo, Decurninge, Guillaud and Yang): unit vectors up to a phase."""

import torch
from torch import Tensor, nn

from torchfasura.core.errors import check_integer
from torchfasura.core.tensors import power

MOST_BITS = 8  # on one real coordinate
TINY = 1e-12


class CubeSplit(nn.Module):
    """Maps bits to a vector. The first `floor(log2 length)` pick the position of a 1.

    The rest are shared evenly among the other entries' coordinates, real parts first. With b bits,
    a coordinate takes a Gray-coded level `a = (2m+1)/2^(b+1)`. A pair of levels gives
    `w = Φ⁻¹(a) + jΦ⁻¹(a′)`, and the entry is `sqrt(tanh(|w|²/4))·w/|w|`. The vector is normalised.

    Args:
        length: Complex entries in a vector.
        bits: Bits that a vector carries: those of the position, and up to 8 for each of the
            `2·(length − 1)` real coordinates.
    """

    owners: Tensor
    places: Tensor
    levels: Tensor

    def __init__(self, length: int, bits: int) -> None:
        super().__init__()
        check_integer("a factor's length", length, 2, 4096)
        self.length, self.bits, self.cell_bits = length, bits, length.bit_length() - 1
        coordinates = 2 * (length - 1)
        check_integer(
            "a factor's bits", bits, self.cell_bits, self.cell_bits + MOST_BITS * coordinates
        )
        numbers = torch.arange(bits - self.cell_bits)
        owners = numbers % coordinates
        self.register_buffer("owners", owners, persistent=False)
        self.register_buffer("places", numbers // coordinates, persistent=False)
        self.register_buffer(
            "levels", 1 << owners.bincount(minlength=coordinates), persistent=False
        )

    def forward(self, bits: Tensor) -> Tensor:
        """Map bits `[K, bits]` to complex unit vectors `[K, length]`."""
        leading, rest = bits.long().split([self.cell_bits, len(self.owners)], -1)
        cells = (leading << self.cell_places).sum(-1, keepdim=True)
        steps = rest.new_zeros(len(bits), len(self.levels)).index_add(
            1, self.owners, rest << self.places
        )
        for shift in (1, 2, 4):  # from Gray's code
            steps = steps ^ steps >> shift
        w = torch.complex(*torch.special.ndtri((steps + 0.5) / self.levels).chunk(2, -1))
        entries = (power(w) / 4).tanh().sqrt() * w.sgn()
        vectors = entries.new_ones(len(bits), self.length).scatter(1, self.others(cells), entries)
        return nn.functional.normalize(vectors, dim=-1)

    @property
    def cell_places(self) -> Tensor:
        """int64 `[floor(log2 length)]`: the binary place of each position bit, highest first."""
        return torch.arange(self.cell_bits - 1, -1, -1, device=self.levels.device)

    def others(self, cells: Tensor) -> Tensor:
        """The positions `[K, length − 1]` other than each vector's own `cells [K, 1]`, rising."""
        positions = torch.arange(self.length - 1, device=cells.device)
        return positions + (positions >= cells)


class CubeSplitDemapper(nn.Module):
    """Hard bits from noisy cube-split vectors of unknown complex scale.

    The strongest entry that may hold the 1 gives the position, and a first estimate of the scale.
    The scale is then estimated twice more from all entries, against the bits decided so far.

    Args:
        constellation: The mapping to invert.
    """

    def __init__(self, constellation: CubeSplit) -> None:
        super().__init__()
        self.constellation = constellation

    def forward(self, vectors: Tensor) -> Tensor:
        """Demap complex vectors `[K, length]` to uint8 bits `[K, bits]`."""
        cells = power(vectors[:, : 1 << self.constellation.cell_bits]).argmax(-1, keepdim=True)
        bits = self._invert(vectors, cells, vectors.gather(1, cells))
        for _ in range(2):
            guess = self.constellation(bits)
            scale = (guess.conj() * vectors).sum(-1, keepdim=True) * guess.gather(1, cells)
            bits = self._invert(vectors, cells, scale)
        return bits

    def _invert(self, vectors: Tensor, cells: Tensor, scale: Tensor) -> Tensor:
        book = self.constellation
        entries = vectors.gather(1, book.others(cells)) * scale.conj() / (power(scale) + TINY)
        w = 2 * power(entries).clamp_max(0.999).atanh().sqrt() * entries.sgn()
        steps = (torch.special.ndtr(torch.cat([w.real, w.imag], -1)) * book.levels).long()
        steps = torch.minimum(steps, book.levels - 1)
        rest = (steps ^ steps >> 1).index_select(1, book.owners) >> book.places
        return (torch.cat([cells >> book.cell_places, rest], -1) & 1).to(torch.uint8)
