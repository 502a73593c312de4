"""QPSK, spreading, and the products between signals and antennas.

Symbols have unit energy. Bit 2t is the sign of symbol t's real part and bit 2t + 1 that of its
imaginary part, with + for 0.
"""

from collections.abc import Iterable
from functools import reduce

import torch
from torch import Tensor

from torchfasura.core.errors import InputError
from torchfasura.core.fast_path import on_fast_path
from torchfasura.core.tensors import real_imag_pairs
from torchfasura.functional.arguments import as_complex, as_real, check_shapes, explain_shape_errors

HALF_ROOT = 0.5**0.5  # 1/√2, the size of a QPSK symbol's real part
# A CPU spreads this many candidates at a time, so that the intermediate tensors fit in its cache.
CACHED_CANDIDATES = 160


def qpsk_symbols(bits: Tensor) -> Tensor:
    """Map bits to QPSK symbols: `s_t = ((1 − 2b_2t) + j·(1 − 2b_2t+1))/√2` (section III-A2).

    Args:
        bits: `[..., 2T]`, zeros and ones of any real dtype. Probabilities of a one give the mean
            symbols.

    Returns:
        Complex `[..., T]`, in double precision if `bits` is.

    Example:
        >>> import torch
        >>> from torchfasura.functional import qpsk_symbols
        >>> qpsk_symbols(torch.tensor([0, 1, 1, 0]))
        tensor([ 0.7071-0.7071j, -0.7071+0.7071j])
    """
    return symbols_of(1 - 2 * _as_pairs("bits", bits))


def soft_qpsk_symbols(llrs: Tensor) -> Tensor:
    """The mean QPSK symbols, given their bits' LLRs: `(tanh(l/2) + j·tanh(l′/2))/√2`.

    l and l′ are the LLRs of a symbol's two bits. These soft symbols can replace the hard decisions
    of the paper's NOPICE (section III-B4).

    Args:
        llrs: Real `[..., 2T]`. Positive means bit 0.

    Returns:
        Complex `[..., T]`.

    Example:
        >>> import torch
        >>> from torchfasura.functional import soft_qpsk_symbols
        >>> soft_qpsk_symbols(torch.tensor([30.0, 0.0]))  # a certain bit and an unknown one
        tensor([0.7071+0.j])
    """
    return symbols_of((_as_pairs("llrs", llrs) / 2).tanh())


def qpsk_llrs(symbols: Tensor, variances: float | Tensor) -> Tensor:
    """The LLRs of the bits of estimated QPSK symbols ŝ: `√8·Re(ŝ)/v` and `√8·Im(ŝ)/v`, in turn.

    This holds for a noisy symbol `s + CN(0, v)`. It also holds for an LMMSE estimate with mean
    squared error v (section III-B3), if the interference is taken to be Gaussian.

    Args:
        symbols: Complex `[..., T]`: ŝ.
        variances: v, as a number or a tensor that broadcasts to `[..., T]`.

    Returns:
        Real `[..., 2T]`. Positive means bit 0.

    Example:
        >>> import torch
        >>> from torchfasura.functional import qpsk_llrs, qpsk_symbols
        >>> qpsk_llrs(qpsk_symbols(torch.tensor([0, 1])), 0.5)
        tensor([ 4.0000, -4.0000])
    """
    (symbols,), _ = as_complex(symbols=(symbols, "T"))
    return llrs_of(symbols / as_real("variances", variances, symbols, symbols.shape))


def symbols_of(signs: Tensor) -> Tensor:
    """Map real `signs [..., 2T]` to QPSK symbols `[..., T]`: `s_t = (c_2t + j·c_2t+1)/√2`.

    A sign c is +1 for bit 0 and −1 for bit 1. Mean signs, such as `tanh(LLR/2)`, give soft symbols.
    """
    return torch.view_as_complex((signs * HALF_ROOT).contiguous().unflatten(-1, (-1, 2)))


def llrs_of(matched: Tensor) -> Tensor:
    """The LLRs `[..., 2T]` of QPSK symbols s, from a matched filter's output `[..., T]`.

    `matched` must be scaled to be `γ·s + CN(0, γ)`, for any SNR γ. The LLRs are then √8 times its
    real and imaginary parts, in turn. Positive means bit 0.
    """
    return 4 * HALF_ROOT * real_imag_pairs(matched)


@explain_shape_errors("C T L", "C T")
def spread(spreading: Tensor, symbols: Tensor) -> Tensor:
    """Multiply each symbol by its spreading sequence: `q = (s_1·a_1, …, s_T·a_T)`, equation (2).

    Args:
        spreading: `[..., C, T, L]`: the sequences a.
        symbols: `[..., C, T]`: s.

    Returns:
        The data part of each signal, `[..., C, T·L]`.

    Example:
        >>> import torch
        >>> from torchfasura.functional import spread
        >>> spread(torch.tensor([[[1, 1], [1, -1]]]), torch.tensor([[2, 3]]))
        tensor([[ 2,  2,  3, -3]])
    """
    return (spreading * symbols.unsqueeze(-1)).flatten(-2)


@explain_shape_errors("C n_p", "C T L", "C T")
def build_signals(pilots: Tensor, spreading: Tensor, symbols: Tensor) -> Tensor:
    """Whole signals, each a pilot and then spread symbols: `x = (p, s_1·a_1, …, s_T·a_T)`.

    This is the transmitter of section III-A2.

    Args:
        pilots: `[..., C, n_p]`: p.
        spreading: `[..., C, T, L]`: the sequences a.
        symbols: `[..., C, T]`: s, hard or soft.

    Returns:
        `[..., C, n_p + T·L]`.

    Example:
        >>> import torch
        >>> from torchfasura.functional import build_signals
        >>> build_signals(torch.tensor([[7]]), torch.tensor([[[1, -1]]]), torch.tensor([[3]]))
        tensor([[ 7,  3, -3]])
    """
    data = spread(spreading, symbols)
    if pilots.shape[:-1] != data.shape[:-1]:
        batch = check_shapes(pilots=(pilots, "C n_p"), data=(data, "C n"))
        return torch.cat([pilots.expand(*batch, -1, -1), data.expand(*batch, -1, -1)], -1)
    return torch.cat([pilots, data], -1)


@explain_shape_errors("C T L", "C T", "C M")
def superpose(spreading: Tensor, symbols: Tensor, channels: Tensor) -> Tensor:
    """Spread all users' symbols and sum them at the antennas: `Y_t = Σ_k s_kt·a_kt h_k`.

    This is the data part of equation (3), without the noise.

    Args:
        spreading: `[..., C, T, L]`: the sequences a.
        symbols: `[..., C, T]`: s.
        channels: `[..., C, M]`: h.

    Returns:
        The data samples `[..., T·L, M]`.

    Example:
        >>> import torch
        >>> from torchfasura.functional import superpose
        >>> superpose(torch.ones(3, 16, 4), torch.ones(3, 16), torch.ones(3, 8)).shape
        torch.Size([64, 8])
    """
    pieces = (mix(spread(a, s), h) for a, s, h in _split_candidates(spreading, symbols, channels))
    return reduce(torch.add, pieces)


@explain_shape_errors("C T L", "C M", "T·L M")
def despread(spreading: Tensor, channels: Tensor, data: Tensor) -> Tensor:
    """The matched filter `a_ktᴴ Y_t h_k*` of every symbol, which is the adjoint of `superpose`.

    This is `B_tᴴ y_t` in the notation of equation (6).

    Args:
        spreading: `[..., C, T, L]`: the sequences a.
        channels: `[..., C, M]`: h.
        data: `[..., T·L, M]`: the data samples, of which `Y_t` is the L rows of symbol t.

    Returns:
        `[..., C, T]`.

    Example:
        >>> import torch
        >>> from torchfasura.functional import despread, superpose
        >>> spreading, channels = torch.full((1, 2, 4), 0.5), torch.ones(1, 1)  # of unit energy
        >>> despread(spreading, channels, superpose(spreading, torch.tensor([[1, -1]]), channels))
        tensor([[ 1., -1.]])
    """
    channels, data = _with_one_dtype(channels, data)
    # Working on the conjugate spares a conjugated copy of the largest tensor.
    adjoint = data.conj_physical().mT if data.is_cpu else data.mH
    pieces = [
        ((h @ adjoint).unflatten(-1, a.shape[-2:]) * a).sum(-1)
        for a, h in _split_candidates(spreading, channels)
    ]
    return (torch.cat(pieces, -2) if len(pieces) > 1 else pieces[0]).conj_physical()


@explain_shape_errors("C n", "n M")
def correlate(signals: Tensor, received: Tensor) -> Tensor:
    """Correlate each signal with each antenna's samples: `XᴴY`, the first term of equation (4).

    Args:
        signals: `[..., C, n]`: the columns of X.
        received: `[..., n, M]`: Y.

    Returns:
        `[..., C, M]`.

    Example:
        >>> import torch
        >>> from torchfasura.functional import correlate
        >>> correlate(torch.tensor([[1j, 1j]]), torch.tensor([[1j], [2j]]))
        tensor([[3.-0.j]])
    """
    signals, received = _with_one_dtype(signals, received)
    if not signals.is_cpu:
        return (received.mH @ signals.mT).mH.resolve_conj()
    # A CPU computes the transposed product about a fifth faster, here and in `mix`.
    return (received.conj_physical().mT @ signals.mT).mT.contiguous().conj_physical()


@explain_shape_errors("C n", "C M")
def mix(signals: Tensor, channels: Tensor) -> Tensor:
    """Sum the signals at the antennas, each through its channel: `XH = Σ_k x_k h_k`, equation (1).

    Args:
        signals: `[..., C, n]`: the columns of X.
        channels: `[..., C, M]`: H.

    Returns:
        The samples without noise, `[..., n, M]`.

    Example:
        >>> import torch
        >>> from torchfasura.functional import mix
        >>> mix(torch.ones(3, 100), torch.ones(3, 8)).shape  # 3 users on 8 antennas
        torch.Size([100, 8])
    """
    signals, channels = _with_one_dtype(signals, channels)
    return (channels.mT @ signals).mT.contiguous() if signals.is_cpu else signals.mT @ channels


def _split_candidates(spreading: Tensor, *others: Tensor) -> Iterable[tuple[Tensor, ...]]:
    """`spreading [..., C, T, L]` and `others [..., C, _]`, in pieces that suit a CPU's cache."""
    if not on_fast_path(spreading):
        return [(spreading, *others)]
    pieces = (each.split(CACHED_CANDIDATES, -2) for each in others)
    return zip(spreading.split(CACHED_CANDIDATES, -3), *pieces, strict=True)


def _with_one_dtype(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Both tensors in the wider of their dtypes, which a matrix product does not choose itself."""
    if first.dtype == second.dtype:
        return first, second
    dtype = torch.promote_types(first.dtype, second.dtype)
    return first.to(dtype), second.to(dtype)


def _as_pairs(name: str, values: Tensor) -> Tensor:
    """Check for real values with two for each symbol, and return them as floating-point."""
    if not isinstance(values, Tensor) or values.is_complex() or not values.ndim:
        raise InputError(f"{name} must be a real tensor [..., 2T]")
    if values.shape[-1] % 2:
        raise InputError(
            f"a QPSK symbol takes two {name}, but the last axis has {values.shape[-1]}"
        )
    dtype = values.dtype if values.is_floating_point() else torch.get_default_dtype()
    return values.to(torch.promote_types(dtype, torch.float32))
