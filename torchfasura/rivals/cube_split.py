"""The cube-split constellation (Ngo, Decurninge, Guillaud and Yang): unit vectors up to a phase."""

import torch
from torch import Tensor, nn

from torchfasura.core.errors import check_integer
from torchfasura.core.modules import format_arguments
from torchfasura.core.tensors import power

# The most bits that one real or imaginary part of an entry may carry.
MAX_BITS_PER_COORDINATE = 8
# The power added to that of the estimated scale, so that a zero vector is not divided by zero.
MIN_SCALE_POWER = 1e-12


class CubeSplit(nn.Module):
    """Maps bits to a unit vector. The first `floor(log2 length)` pick the *cell*, where a 1 goes.

    The rest are shared evenly among the other entries' coordinates, real parts first. With b bits,
    a coordinate takes a Gray-coded level `a = (2m+1)/2^(b+1)`. A pair of levels gives
    `w = Φ⁻¹(a) + jΦ⁻¹(a′)`, and the entry is `sqrt(tanh(|w|²/4))·w/|w|`. The vector is normalised.

    Args:
        length: Complex entries in a vector.
        bits: Bits that a vector carries: those of the position, and up to 8 for each of the
            `2·(length − 1)` real coordinates.

    Attributes:
        cell_bits: The number of leading bits that pick the cell.
        owners: int64 `[bits − cell_bits]`: the real coordinate that carries each of the other bits.
        places: int64 `[bits − cell_bits]`: the binary place of each such bit in its coordinate.
        levels: int64 `[2·(length − 1)]`: the number of values that each coordinate can take.
    """

    owners: Tensor
    places: Tensor
    levels: Tensor

    extra_repr = format_arguments

    def __init__(self, length: int, bits: int) -> None:
        super().__init__()
        check_integer("a factor's length", length, 2, 4096)
        self.length = length
        self.bits = bits
        self.cell_bits = length.bit_length() - 1
        coordinates = 2 * (length - 1)
        check_integer(
            "a factor's bits",
            bits,
            self.cell_bits,
            self.cell_bits + MAX_BITS_PER_COORDINATE * coordinates,
        )
        bit_numbers = torch.arange(bits - self.cell_bits)
        owners = bit_numbers % coordinates
        self.register_buffer("owners", owners, persistent=False)
        self.register_buffer("places", bit_numbers // coordinates, persistent=False)
        self.register_buffer(
            "levels", 1 << owners.bincount(minlength=coordinates), persistent=False
        )

    def forward(self, bits: Tensor) -> Tensor:
        """Map bits `[K, bits]` to complex64 unit vectors `[K, length]`."""
        cell_bits, coordinate_bits = bits.long().split([self.cell_bits, len(self.owners)], -1)
        cells = (cell_bits << self.cell_places).sum(-1, keepdim=True)
        level_numbers = coordinate_bits.new_zeros(len(bits), len(self.levels)).index_add(
            1, self.owners, coordinate_bits << self.places
        )
        for shift in (1, 2, 4):  # These shifts decode a Gray code of up to 8 bits.
            level_numbers = level_numbers ^ level_numbers >> shift
        quantiles = (level_numbers.float() + 0.5) / self.levels
        w = torch.complex(*torch.special.ndtri(quantiles).chunk(2, -1))
        entries = (power(w) / 4).tanh().sqrt() * w.sgn()
        vectors = entries.new_ones(len(bits), self.length).scatter(1, self.others(cells), entries)
        return nn.functional.normalize(vectors, dim=-1)

    @property
    def cell_places(self) -> Tensor:
        """The binary place of each bit that picks the cell, highest first: int64 `[cell_bits]`."""
        return torch.arange(self.cell_bits - 1, -1, -1, device=self.levels.device)

    def others(self, cells: Tensor) -> Tensor:
        """Return all positions `[K, length − 1]` but each vector's `cells [K, 1]`, rising."""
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
        bits = self._demap_at_scale(vectors, cells, vectors.gather(1, cells))
        for _ in range(2):
            guess = self.constellation(bits)
            scale = (guess.conj() * vectors).sum(-1, keepdim=True) * guess.gather(1, cells)
            bits = self._demap_at_scale(vectors, cells, scale)
        return bits

    def _demap_at_scale(self, vectors: Tensor, cells: Tensor, scale: Tensor) -> Tensor:
        """Invert the mapping for `vectors [K, length]`, and return uint8 bits `[K, bits]`.

        `cells [K, 1]` is the position of each vector's 1, and `scale [K, 1]` the complex value that
        the 1 is estimated to have been received as.
        """
        constellation = self.constellation
        entries = (
            vectors.gather(1, constellation.others(cells))
            * scale.conj()
            / (power(scale) + MIN_SCALE_POWER)
        )
        w = 2 * power(entries).clamp_max(0.999).atanh().sqrt() * entries.sgn()
        level_numbers = (
            torch.special.ndtr(torch.cat([w.real, w.imag], -1)) * constellation.levels
        ).long()
        level_numbers = torch.minimum(level_numbers, constellation.levels - 1)
        coordinate_bits = (level_numbers ^ level_numbers >> 1).index_select(
            1, constellation.owners
        ) >> constellation.places
        return (torch.cat([cells >> constellation.cell_places, coordinate_bits], -1) & 1).to(
            torch.uint8
        )
