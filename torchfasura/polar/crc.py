"""Cyclic redundancy checks, as a linear map over GF(2)."""

import torch
from torch import Tensor, nn

from torchfasura.core.errors import check_integer

STANDARD_POLYNOMIALS = {
    0: 0x1,  # no check
    3: 0xB,  # GSM
    4: 0x13,  # ITU G.704
    5: 0x25,  # USB
    6: 0x61,  # 5G NR
    7: 0x89,  # MMC
    8: 0x19B,  # LTE
    10: 0x633,  # ATM
    11: 0xE21,  # 5G NR
    12: 0x180F,  # DECT and UMTS
    14: 0x4805,  # DARC
    16: 0x11021,  # CCITT
    24: 0x1864CFB,  # LTE A
    32: 0x104C11DB7,  # IEEE 802.3
}
"""Generator polynomials by degree, leading term included."""


class Crc(nn.Module):
    """Appends a CRC: the remainder of `m(x)·x^degree` by the polynomial, highest power first.

    The register starts at zero, and nothing is reflected or inverted.

    Args:
        message_bits: Bits in a message, before the CRC.
        polynomial: Coefficients as an integer, leading term included: `0x11021` has degree 16.
    """

    generator: Tensor

    def __init__(self, message_bits: int, polynomial: int) -> None:
        super().__init__()
        check_integer("crc_polynomial", polynomial, 1, 2**33 - 1)
        self.polynomial = int(polynomial)
        self.degree = self.polynomial.bit_length() - 1
        remainders = []
        remainder = 1
        for _ in range(message_bits + self.degree):
            remainder ^= self.polynomial * (remainder >> self.degree)
            remainders.append(remainder)
            remainder <<= 1
        self.syndromes = remainders[::-1]
        """What each message or CRC bit XORs into the syndrome, which is zero for a valid word."""
        terms = torch.tensor(self.syndromes[:message_bits]).unsqueeze(-1)
        generator = terms >> torch.arange(self.degree - 1, -1, -1) & 1
        self.register_buffer("generator", generator.to(torch.uint8), persistent=False)

    def forward(self, bits: Tensor) -> Tensor:
        """Append the check bits: uint8 `[..., message_bits]` to `[..., message_bits + degree]`."""
        parity = (bits.unsqueeze(-1) & self.generator).sum(-2, dtype=torch.uint8) & 1
        return torch.cat([bits, parity], -1)
