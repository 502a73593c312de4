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
    """`XᴴX` and `XᴴY` of the users decoded so far."""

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
        signals, received = known.signals, round.received
        if round.last and signals.shape == round.known.signals.shape:
            return round.last.cancelled
        memory = round.last.cancelled.memory if round.last else None
        earlier = 0 if memory is None else memory[0].shape[-1]
        old, new = signals.split([earlier, signals.shape[-2] - earlier], -2)
        products, matched = gram(new), correlate(new, received)
        if memory is not None:
            across = (old @ new.conj_physical().mT).conj_physical()
            top, bottom = torch.cat([memory[0], across], -1), torch.cat([across.mH, products], -1)
            products, matched = torch.cat([top, bottom], -2), torch.cat([memory[1], matched], -2)
        channels = solve_regularised(products, round.noise_variance, matched)
        return Cancelled(received - mix(signals, channels), channels, Products(products, matched))
