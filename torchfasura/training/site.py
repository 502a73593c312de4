"""A loss that fits the channel prior of a cell-free site, by maximum likelihood."""

import torch
from torch import Tensor

from torchfasura.core.errors import InputError
from torchfasura.core.linalg import gram
from torchfasura.core.tensors import power
from torchfasura.scheme import correlate
from torchfasura.stages import Round
from torchfasura.stages.values import NOISE_FLOOR
from torchfasura.training.replay import Replay


def site_loss(replay: Replay) -> dict[str, Tensor]:
    """Return the negative log-likelihood of the users' channels under each trained stage's `prior`.

    The losses are called `SLOT_prior`, and are in nats for each user and antenna, up to a constant.
    The channels are measured with the true messages, so saved frames need not hold true channels.
    Only the priors get a gradient, and one round is enough.
    """
    round = replay.round
    present = replay.truth.present
    matched, precision = _measure_channels(round, replay.truth.messages, present)
    # No prior can beat this log-likelihood ratio, which is that of the measured channel itself.
    max_log_ratio = (power(matched) / precision).sum(-1)
    losses = {}
    for slot in replay.trained:
        prior = getattr(getattr(replay.receiver, slot), "prior", None)
        if prior is not None:
            belief = prior.start(round)
            shortfall = max_log_ratio - prior.given(belief)(belief, matched, precision).log_ratio
            losses[f"{slot}_prior"] = shortfall[present].mean() / round.antennas
    return losses


@torch.no_grad()
def _measure_channels(round: Round, messages: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """Estimate the users' channels by least squares, from their true messages `[frames, K, B]`.

    `present` `[frames, K]` says which rows are users.

    Returns:
        b and g, each `[frames, K, M]`, of the model `b = g·h + CN(0, g)` that a prior takes. The
        precision g is one over the estimate's variance, and b is the estimate times g.
    """
    if 2 * messages.shape[-2] > round.scheme.channel_uses:
        raise InputError("site_loss needs frames with at most half as many users as samples")
    signals = round.codebook.transmit(messages).to(round.received.dtype) * present.unsqueeze(-1)
    products = gram(signals) + torch.diag_embed(~present + NOISE_FLOOR)
    inverse = torch.linalg.inv(products)
    variances = inverse.diagonal(dim1=-2, dim2=-1).real * round.noise_variance.unsqueeze(-1)
    matched = inverse @ correlate(signals, round.received) / variances.unsqueeze(-1)
    return matched, (1 / variances).unsqueeze(-1).expand(matched.shape)
