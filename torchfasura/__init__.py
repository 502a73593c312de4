"""FASURA and learned receivers for massive-MIMO unsourced random access, in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchfasura.channel import RayleighChannel
    from torchfasura.codebook import Codebook
    from torchfasura.error_rates import ErrorRates
    from torchfasura.errors import InputError
    from torchfasura.kernels import pure_torch
    from torchfasura.receiver import Decoded, Receiver
    from torchfasura.scheme import Scheme
    from torchfasura.transmitter import Transmitter

__version__ = "0.2.0"
__all__ = [
    "Codebook",
    "Decoded",
    "ErrorRates",
    "InputError",
    "RayleighChannel",
    "Receiver",
    "Scheme",
    "Transmitter",
    "pure_torch",
]

# Loaded on first use, so that `torchfasura --help` need not wait for torch.
_HOMES = {
    "Codebook": "codebook",
    "Decoded": "receiver",
    "ErrorRates": "error_rates",
    "InputError": "errors",
    "RayleighChannel": "channel",
    "Receiver": "receiver",
    "Scheme": "scheme",
    "Transmitter": "transmitter",
    "pure_torch": "kernels",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchfasura' has no attribute {name!r}")
    return globals().setdefault(name, getattr(import_module(f"torchfasura.{_HOMES[name]}"), name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
