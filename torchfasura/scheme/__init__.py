"""What devices and receiver agree on: sizes, the codebook, modulation and the transmitter."""

from torchfasura.functional.modulation import (
    correlate,
    despread,
    llrs_of,
    mix,
    spread,
    superpose,
    symbols_of,
)
from torchfasura.scheme.codebook import Codebook
from torchfasura.scheme.custom_code import CustomCodebook
from torchfasura.scheme.grid import ResourceGrid
from torchfasura.scheme.pilots import Pilots
from torchfasura.scheme.sizes import CoupledScheme, Scheme
from torchfasura.scheme.system import Messages, System
from torchfasura.scheme.transmitter import Transmitter

__all__ = [
    "Codebook",
    "CoupledScheme",
    "CustomCodebook",
    "Messages",
    "Pilots",
    "ResourceGrid",
    "Scheme",
    "System",
    "Transmitter",
    "correlate",
    "despread",
    "llrs_of",
    "mix",
    "spread",
    "superpose",
    "symbols_of",
]
