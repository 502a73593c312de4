"""Unit-energy QPSK, and spreading. Bit 2t is the sign of symbol t's real part, with + for 0."""

from collections.abc import Iterable
from functools import reduce

import torch
from torch import Tensor

from torchfasura.core.fast_path import on_fast_path
from torchfasura.core.tensors import parts_of

HALF_ROOT = 0.5**0.5
PIECE = 160


def symbols_of(signs: Tensor) -> Tensor:
    """Map real `signs [..., 2T]` to QPSK symbols `[..., T]`: `s_t = (c_2t + j·c_2t+1)/√2`.

    A sign c is +1 for bit 0 and −1 for bit 1. Mean signs, such as `tanh(LLR/2)`, give soft symbols.
    """
    return torch.view_as_complex((signs * HALF_ROOT).contiguous().unflatten(-1, (-1, 2)))


def llrs_of(matched: Tensor) -> Tensor:
    """The LLRs `[..., 2T]` of QPSK symbols s, from `matched [..., T]` of law `γ·s + CN(0, γ)`.

    For any γ they are √8 times its real and imaginary parts, in turn. Positive means bit 0.
    """
    return 4 * HALF_ROOT * parts_of(matched)


def spread(spreading: Tensor, symbols: Tensor) -> Tensor:
    """Multiply each symbol by its spreading sequence: `d_t = s_t·a_t`.

    Takes sequences `[..., C, T, L]` and symbols `[..., C, T]`. Returns data `[..., C, T·L]`.
    """
    return (spreading * symbols.unsqueeze(-1)).flatten(-2)


def superpose(spreading: Tensor, symbols: Tensor, channels: Tensor) -> Tensor:
    """Spread all candidates' symbols and sum them at the antennas: `R_t = Σ_k s_kt·a_kt h_k`.

    Takes sequences `[..., C, T, L]`, symbols `[..., C, T]` and channels `[..., C, M]`. Returns data
    samples `[..., T·L, M]`.
    """
    pieces = (mix(spread(a, s), h) for a, s, h in _pieces(spreading, symbols, channels))
    return reduce(torch.add, pieces)


def despread(spreading: Tensor, channels: Tensor, data: Tensor) -> Tensor:
    """The matched filter `a_tᴴ R_t h*` of every symbol, which is the adjoint of `superpose`.

    Takes sequences `[..., C, T, L]`, channels `[..., C, M]` and data samples `[..., T·L, M]`.
    Returns complex `[..., C, T]`.
    """
    # Working on the conjugate spares a conjugated copy of the largest tensor.
    adjoint = data.conj_physical().mT if data.is_cpu else data.mH
    pieces = [((h @ adjoint).view(a.shape) * a).sum(-1) for a, h in _pieces(spreading, channels)]
    return (torch.cat(pieces, -2) if len(pieces) > 1 else pieces[0]).conj_physical()


def _pieces(spreading: Tensor, *rows: Tensor) -> Iterable[tuple[Tensor, ...]]:
    """On the CPU, a few candidates at a time, so that products of their sequences stay in cache."""
    if not on_fast_path(spreading):
        return [(spreading, *rows)]
    return zip(spreading.split(PIECE, -3), *(part.split(PIECE, -2) for part in rows), strict=True)


def correlate(signals: Tensor, received: Tensor) -> Tensor:
    """Correlate each signal with each antenna's samples: `xᴴR`.

    Takes complex signals `[..., C, n]` and samples `[..., n, M]`. Returns `[..., C, M]`.
    """
    if not signals.is_cpu:
        return (received.mH @ signals.mT).mH.resolve_conj()
    # With the antennas along the rows, a CPU's BLAS is about a fifth faster. So too in `mix`.
    return (received.conj_physical().mT @ signals.mT).mT.contiguous().conj_physical()


def mix(signals: Tensor, channels: Tensor) -> Tensor:
    """Sum the signals at the antennas, each through its channel: `XH = Σ_k x_k h_k`.

    Takes complex signals `[..., C, n]` and channels `[..., C, M]`. Returns `[..., n, M]`.
    """
    return (channels.mT @ signals).mT.contiguous() if signals.is_cpu else signals.mT @ channels
