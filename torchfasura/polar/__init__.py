"""CRC-aided polar codes with list decoding, in pure torch with a compiled CPU twin.

LLRs are `log P(0)/P(1)`: positive means bit 0.
"""

from torchfasura.polar.code import PolarCode, polar_transform
from torchfasura.polar.construction import gaussian_approximation, polarization_weight
from torchfasura.polar.crc import STANDARD_POLYNOMIALS, Crc
from torchfasura.polar.decoder import Decision, ListDecoder, Paths
from torchfasura.polar.soft_output import SoftOutput

__all__ = [
    "STANDARD_POLYNOMIALS",
    "Crc",
    "Decision",
    "ListDecoder",
    "Paths",
    "PolarCode",
    "SoftOutput",
    "gaussian_approximation",
    "polar_transform",
    "polarization_weight",
]
