"""A CRC-aided polar code and its encoder."""

from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor, nn

from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.tensors import as_bits
from torchfasura.polar.construction import polarization_weight, tree_depth
from torchfasura.polar.crc import Crc

# The longest word, in bits, that a GPU transforms by one matrix product.
MAX_MATMUL_LENGTH = 1024


def polar_transform(bits: Tensor) -> Tensor:
    """Compute `u·F^⊗n` over GF(2), with `F = [[1, 0], [1, 1]]` and no bit reversal.

    Takes integer bits `[..., 2^n]`, and returns the same shape and dtype. It is its own inverse.
    """
    length = bits.shape[-1]
    # On a GPU, a product takes four kernel launches, where the butterflies take one for each stage.
    if not bits.is_cpu and length <= MAX_MATMUL_LENGTH:
        return (bits.float() @ _generator_matrix(length, bits.device)).remainder_(2).to(bits.dtype)
    # With the positions first, every butterfly works on long contiguous runs.
    result = bits.reshape(-1, length).mT.clone(memory_format=torch.contiguous_format)
    for stage in range(tree_depth(length)):
        upper, lower = result.view(length >> stage + 1, 2, result.shape[1] << stage).unbind(1)
        upper.bitwise_xor_(lower)
    return result.mT.contiguous().view(bits.shape)


@cache
def _generator_matrix(length: int, device: torch.device) -> Tensor:
    """The matrix `F^⊗n` as float32 `[length, length]`, cached for each device."""
    with torch.inference_mode(False):
        return polar_transform(torch.eye(length, dtype=torch.uint8)).to(device, torch.float32)


class PolarCode(nn.Module):
    """A CRC-aided polar code, and its encoder `c = u·F^⊗n` over GF(2).

    u holds the message and its CRC on the information set, and the frozen values elsewhere.

    Args:
        length: Bits in a codeword, a power of two.
        message_bits: Bits in a message, before the CRC.
        crc_polynomial: With its leading term, such as `0x11021`. The default adds no check.
        order: Distinct positions, least reliable first. The last `message_bits + CRC degree` form
            the information set. By default, the order of `polarization_weight`.
        precoder: Taps of a convolution, as an odd integer. Where bit d is set, each information bit
            is added to the position d after it, if that is frozen. The default adds none.
        rising: Fill the information set in rising position. If false, fill it as `order` lists it.

    Attributes:
        information_set: The position in u of each message bit, and then of each CRC bit.
        information: `information_set` as an int64 tensor.
        frozen_bits: The number of frozen positions.
        is_frozen: bool `[length]`: which positions of u are frozen.
        sources: int64 `[length]`: for each position of u, its place in the message, CRC and frozen
            values laid end to end.

    Example:
        >>> import torch
        >>> from torchfasura import Scheme
        >>> from torchfasura.polar import PolarCode
        >>> code = PolarCode(length=8, message_bits=4)
        >>> code.information_set
        (3, 5, 6, 7)
        >>> code(torch.tensor([1, 0, 0, 0])).tolist()  # row 3 of F^⊗3
        [1, 1, 1, 1, 0, 0, 0, 0]
        >>> code = Scheme.small().polar_code()
        >>> code.length, code.message_bits, code.crc.degree, code.frozen_bits
        (128, 30, 12, 86)
    """

    sources: Tensor
    information: Tensor
    is_frozen: Tensor

    def __init__(
        self,
        length: int,
        message_bits: int,
        crc_polynomial: int = 1,
        order: Sequence[int] | None = None,
        precoder: int = 1,
        rising: bool = True,
    ) -> None:
        super().__init__()
        tree_depth(length)
        check_integer("message_bits", message_bits, 1, length)
        check_integer("precoder", precoder, 1, 2**12 - 1)
        if precoder % 2 == 0:
            raise InputError(f"precoder must be odd (bit 0 is the present bit), got {precoder}")
        self.length = length
        self.message_bits = message_bits
        self.precoder = precoder
        self.crc = Crc(message_bits, crc_polynomial)
        positions = _choose_information_set(length, message_bits + self.crc.degree, order)
        self.information_set = tuple(sorted(positions) if rising else positions)
        self.frozen_bits = length - len(self.information_set)
        frozen = sorted(set(range(length)) - set(self.information_set))
        sources = torch.tensor([*self.information_set, *frozen]).argsort()
        self.register_buffer("sources", sources, persistent=False)
        self.register_buffer("information", torch.tensor(self.information_set), persistent=False)
        self.register_buffer("is_frozen", sources >= len(self.information_set), persistent=False)

    def forward(self, bits: Tensor, frozen_values: Tensor | None = None) -> Tensor:
        """Encode bits `[..., message_bits]` of any dtype to uint8 codewords `[..., length]`.

        `frozen_values` is bits `[..., frozen_bits]` in rising position, and zero by default.
        """
        codewords = self.encode(as_bits("the message", bits, self.message_bits))
        if frozen_values is None:
            return codewords
        return codewords ^ self.coset(as_bits("frozen_values", frozen_values, self.frozen_bits))

    def encode(self, bits: Tensor) -> Tensor:
        """Encode uint8 messages `[..., message_bits]` to `[..., length]`, without input checks.

        All frozen values are zero. For other frozen values, XOR the result with their `coset`.
        """
        placed = nn.functional.pad(self.crc(bits), (0, self.frozen_bits))
        placed = placed.index_select(-1, self.sources)
        precoded = placed
        for delay in range(1, min(self.precoder.bit_length(), self.length)):
            if self.precoder >> delay & 1:
                precoded = precoded ^ nn.functional.pad(placed, (delay, -delay)) * self.is_frozen
        return polar_transform(precoded)

    def coset(self, frozen_values: Tensor) -> Tensor:
        """Encode the all-zero message with uint8 `frozen_values [..., frozen_bits]`.

        XORing the result `[..., length]` onto a codeword of `encode` gives it those frozen values.
        """
        padded = nn.functional.pad(frozen_values, (len(self.information_set), 0))
        return polar_transform(padded.index_select(-1, self.sources))

    def messages(self, codewords: Tensor) -> Tensor:
        """Extract the messages `[..., message_bits]` from uint8 codewords `[..., length]`.

        This inverts the encoder for any frozen values. It corrects nothing and checks no CRC.
        """
        positions = self.information[: self.message_bits]
        return polar_transform(codewords).index_select(-1, positions)


def _choose_information_set(length: int, size: int, order: Sequence[int] | None) -> list[int]:
    """Return the `size` most reliable positions, which are the last of a reliability `order`.

    The order must hold distinct positions below `length`. None stands for `polarization_weight`.
    """
    if size > length:
        raise InputError(f"{size} message and CRC bits do not fit a code of length {length}")
    positions = (
        polarization_weight(length) if order is None else [int(position) for position in order]
    )
    distinct = set(positions)
    if len(distinct) < max(size, len(positions)) or not distinct <= set(range(length)):
        raise InputError(
            f"the information set needs {size} distinct positions from 0 to {length - 1}, "
            "counted from zero"
        )
    return positions[-size:]
