"""The receiver's maths as batched, differentiable functions of plain tensors.

The functions need no codebook. They take pilots and sequences of any number and energy, in single
or double precision, on any device. The stages in `torchfasura.stages` are built from them.

The model is `Y = XH + Z`, equation (1) of the FASURA paper. Column k of X is the signal of user k,
row k of H is its channel, with CN(0, 1) entries, and Z has CN(0, σ²) entries. A tensor of signals
has one *row* for each user, so `signals` is `Xᵀ`.

| Letter | Size | Letter | Size |
|---|---|---|---|
| C | Users, or candidates for them | T | Symbols of a user |
| n | Complex samples | L | Samples over which a symbol is spread |
| M | Antennas | `...` | Any batch axes, which broadcast |

`noise_variance` is σ², as a number or a tensor `[...]`. Keyword-only arguments are optional, and
without them each function gives the textbook result. Equations and sections are those of
Gkagkos, Narayanan, Chamberland and Georghiades, SPAWC 2022 (arXiv 2202.11042).
"""

from torchfasura.functional.amp import AmpResult, mmv_amp
from torchfasura.functional.channels import (
    cancel,
    lmmse_channel_variances,
    lmmse_channels,
    nopice_channels,
)
from torchfasura.functional.detection import covariance_ml, data_energy, pilot_energy
from torchfasura.functional.modulation import (
    build_signals,
    correlate,
    despread,
    mix,
    qpsk_llrs,
    qpsk_symbols,
    soft_qpsk_symbols,
    spread,
    superpose,
)
from torchfasura.functional.symbols import lmmse_symbol_variances, lmmse_symbols

__all__ = [
    "AmpResult",
    "build_signals",
    "cancel",
    "correlate",
    "covariance_ml",
    "data_energy",
    "despread",
    "lmmse_channel_variances",
    "lmmse_channels",
    "lmmse_symbol_variances",
    "lmmse_symbols",
    "mix",
    "mmv_amp",
    "nopice_channels",
    "pilot_energy",
    "qpsk_llrs",
    "qpsk_symbols",
    "soft_qpsk_symbols",
    "spread",
    "superpose",
]
