"""The canceller slot, and the paper's joint LMMSE cancellation."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn

from torchfasura.core.linalg import gram, solve_regularised
from torchfasura.core.precision import with_full_precision_products
from torchfasura.functional import correlate, mix
from torchfasura.stages.values import Cancelled, Known, Round


class Canceller(Protocol):
    """The slot that takes the decoded users out of the received signal.

    It is called as `canceller(round, known)`, and returns `Cancelled`. `known` holds all users
    decoded so far, this round's included.
    """

    def __call__(self, round: Round, known: Known) -> Cancelled: ...


class Products(NamedTuple):
    """The two sides of the normal equations for the channels of the D users decoded so far.

    Attributes:
        gram: Complex `[..., D, D]`: `XᴴX`, the Gram matrix of the users' signals.
        matched: Complex `[..., D, M]`: `XᴴY`, the outputs of the users' matched filters.
    """

    gram: Tensor
    matched: Tensor


class LmmseCanceller(nn.Module):
    """The paper's joint cancellation: `Ĥ = (XᴴX + σ²I)⁻¹ XᴴY`, and `R = Y − XĤ`.

    The columns of X are the signals of all users decoded so far, and Y is the original received
    signal. This is `torchfasura.functional.cancel`, but the products of earlier rounds' users are
    kept in `memory`, and not computed again.
    """

    @with_full_precision_products
    def forward(self, round: Round, known: Known) -> Cancelled:
        """The residual R `[..., n, M]`, and the channels Ĥ `[..., D, M]` of `known`."""
        signals = known.signals
        received = round.received
        if round.last and signals.shape == round.known.signals.shape:  # Nobody new was decoded.
            return round.last.cancelled
        earlier = round.last.cancelled.memory if round.last else None
        products = _extend_products(earlier, signals, received)
        channels = solve_regularised(products.gram, round.noise_variance, products.matched)
        return Cancelled(received - mix(signals, channels), channels, products)


def _extend_products(earlier: Products | None, signals: Tensor, received: Tensor) -> Products:
    """Return `XᴴX` and `XᴴY` of `signals [..., D, n]`, reusing the first rows' `earlier` products.

    Only the entries that involve a newly decoded user are computed.
    """
    old_count = 0 if earlier is None else earlier[0].shape[-1]
    old_signals, new_signals = signals.split([old_count, signals.shape[-2] - old_count], -2)
    new_gram = gram(new_signals)
    new_matched = correlate(new_signals, received)
    if earlier is None:
        return Products(new_gram, new_matched)
    cross = (old_signals @ new_signals.conj_physical().mT).conj_physical()
    top = torch.cat([earlier[0], cross], -1)
    bottom = torch.cat([cross.mH, new_gram], -1)
    return Products(torch.cat([top, bottom], -2), torch.cat([earlier[1], new_matched], -2))
