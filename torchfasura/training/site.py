"""Learning the map of a cell-free site, by maximum likelihood."""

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
    """How unlikely each trained stage's `prior` finds the users' channels, in nats an antenna.

    The channels are measured with the true messages, so saved frames need hold no others. It
    trains the priors alone, and one round is enough.
    """
    round, present, losses = replay.round, replay.truth.present, {}
    matched, precision = _measured(round, replay.truth.messages, present)
    perfect = (power(matched) / precision).sum(-1)  # the likelihood at the measured channel
    for slot in replay.trained:
        if (prior := getattr(getattr(replay.receiver, slot), "prior", None)) is not None:
            belief = prior.start(round)
            shortfall = perfect - prior.given(belief)(belief, matched, precision).log_ratio
            losses[f"{slot}_prior"] = shortfall[present].mean() / round.antennas
    return losses


@torch.no_grad()
def _measured(round: Round, messages: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """b and g `[frames, K, M]` of `b = g·h + CN(0, g)`, by least squares."""
    if 2 * messages.shape[-2] > round.scheme.channel_uses:
        raise InputError("site_loss needs frames with at most half as many users as samples")
    signals = round.codebook.transmit(messages).to(round.received.dtype) * present.unsqueeze(-1)
    products = gram(signals) + torch.diag_embed(~present + NOISE_FLOOR)
    inverse = torch.linalg.inv(products)
    variances = inverse.diagonal(dim1=-2, dim2=-1).real * round.noise_variance.unsqueeze(-1)
    matched = inverse @ correlate(signals, round.received) / variances.unsqueeze(-1)
    return matched, (1 / variances).unsqueeze(-1).expand(matched.shape)
