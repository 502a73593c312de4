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
    """Complex symbols `[..., T]` from bits as signs or their means, real `[..., 2T]`."""
    return torch.view_as_complex((signs * HALF_ROOT).contiguous().unflatten(-1, (-1, 2)))


def llrs_of(matched: Tensor) -> Tensor:
    """LLRs `[..., 2T]` from `u = γ·s + CN(0, γ)`, for any γ."""
    return 4 * HALF_ROOT * parts_of(matched)


def spread(spreading: Tensor, symbols: Tensor) -> Tensor:
    """Data samples `[..., C, T·L]` from sequences `[..., C, T, L]` and symbols `[..., C, T]`."""
    return (spreading * symbols.unsqueeze(-1)).flatten(-2)


def superpose(spreading: Tensor, symbols: Tensor, channels: Tensor) -> Tensor:
    """Data samples `[..., T·L, M]` of all candidates through their channels `[..., C, M]`."""
    pieces = (mix(spread(a, s), h) for a, s, h in _pieces(spreading, symbols, channels))
    return reduce(torch.add, pieces)


def despread(spreading: Tensor, channels: Tensor, data: Tensor) -> Tensor:
    """The matched filter `a_tᴴ R_t h*` `[..., C, T]`, the adjoint of `superpose`.

    Takes sequences `[..., C, T, L]`, channels `[..., C, M]` and data samples `[..., T·L, M]`.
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
    """`xᴴR` `[..., C, M]` for signals `[..., C, n]` and samples `[..., n, M]`."""
    if not signals.is_cpu:
        return (received.mH @ signals.mT).mH.resolve_conj()
    # With the antennas along the rows, a CPU's BLAS is about a fifth faster. So too in `mix`.
    return (received.conj_physical().mT @ signals.mT).mT.contiguous().conj_physical()


def mix(signals: Tensor, channels: Tensor) -> Tensor:
    """`XH` `[..., n, M]` for signals `[..., C, n]` and channels `[..., C, M]`."""
    return (channels.mT @ signals).mT.contiguous() if signals.is_cpu else signals.mT @ channels
