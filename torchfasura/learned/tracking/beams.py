"""A prior and a denoiser for users whose power arrives from a few directions, as on real arrays.

A *beam* is one bin of the DFT along the antennas.
"""

import torch
from torch import Tensor, nn

from torchfasura.learned.amp.parts import Correction
from torchfasura.learned.amp.priors import TINY, AdaptivePrior, Fit, antenna_covariance
from torchfasura.stages import Round

# The distances, in beams to either side, over which each of three inputs of the network averages.
NEIGHBOUR_DISTANCES = ((1,), (2, 3), (4, 5, 6, 7))
# The correlation of adjacent beams' powers at which the network's outputs get half their weight.
HALF_WEIGHT_CORRELATION = 0.25


class BeamPrior(AdaptivePrior):
    """`AdaptivePrior` in the basis of the beams, in place of the covariance's eigenvectors."""

    @staticmethod
    def modes(round: Round) -> tuple[Tensor, Tensor]:
        """Return the received power `[..., M]` in each beam, and the DFT basis `[..., M, M]`."""
        covariance = round.once(antenna_covariance)
        identity = torch.eye(round.antennas, dtype=covariance.dtype, device=covariance.device)
        basis = torch.fft.fft(identity, norm="ortho").expand_as(covariance)
        return (basis.conj() * (covariance @ basis)).real.sum(-2), basis


class BeamDenoiser(nn.Module):
    """Corrects each user's posterior at each beam, from the user's power in the beams nearby.

    A network replaces the Gaussian prior of each beam by a mixture of two Gaussians. It acts only
    as far as the powers of adjacent beams are correlated in the frame. Untrained, it changes
    nothing.

    Args:
        width: Units in each of the network's two hidden layers.
    """

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.network = Correction(5, width, 3)
        self.evidence = nn.Parameter(torch.zeros(1))

    def forward(
        self, fit: Fit, precision: Tensor, logits: Tensor, valid: Tensor
    ) -> tuple[Tensor, Fit]:
        """Return the corrected logits of activity `[..., C]` and the corrected fit.

        Args:
            fit: Each row's posterior, in the basis of the beams.
            precision: `[..., C, M or 1]`: the precision g of each row's matched filter.
            logits: `[..., C]`: each row's logit of activity.
            valid: bool `[..., C]`: which rows count.
        """
        # The fit's shrinkage is v/(1 + v·g), which gives back the prior variance v of each beam.
        noise_share = (1 - fit.shrink * precision).clamp_min(1e-4)  # This is 1/(1 + v·g).
        variance = fit.shrink / noise_share
        excess = fit.strength * noise_share / precision - 1  # This is |b|² over its mean, less 1.

        active = (logits.detach().sigmoid() * valid).unsqueeze(-1)
        correlation = (active * excess * excess.roll(1, -1)).detach().mean(-1).sum(-1)
        correlation = (correlation / (active.sum((-2, -1)) + 1)).clamp_min(0)[..., None, None]
        weight = correlation.square() / (correlation.square() + HALF_WEIGHT_CORRELATION**2)

        nearby = [_mean_of_neighbours(excess, distances) for distances in NEIGHBOUR_DISTANCES]
        statistics = [(mean + 1.05).log() for mean in nearby]
        statistics += [noise_share.log() + 1.5, correlation]
        log_scale, gap, odds = (weight.unsqueeze(-1) * self.network(statistics)).unbind(-1)

        # From here on, the first axis holds the mixture's two Gaussians.
        variances = variance * torch.stack([log_scale, log_scale - 2 * gap]).clamp(-8, 4).exp()
        # These two lines are `gaussian_posterior` without its sum, since each beam is mixed apart.
        shrinks = variances / (1 + variances * precision)
        log_ratios = shrinks * fit.strength - (variances * precision).log1p()
        log_joint = log_ratios + nn.functional.logsigmoid(torch.stack([odds, -odds]))
        shares = log_joint.softmax(0)
        shrink = (shares * shrinks).sum(0)
        spread = (shares * shrinks.square()).sum(0) * fit.spread / (fit.shrink.square() + TINY)
        # This is the mixture's log-likelihood ratio, less that of the single Gaussian.
        log_gain = (log_joint.logsumexp(0) - fit.shrink * fit.strength - noise_share.log()).sum(-1)
        return logits + self.evidence * log_gain, fit._replace(shrink=shrink, spread=spread)


def _mean_of_neighbours(values: Tensor, distances: tuple[int, ...]) -> Tensor:
    """Average `values [..., M]` over the beams at `distances` to either side, wrapping around."""
    neighbours = [values.roll(side * distance, -1) for distance in distances for side in (1, -1)]
    return torch.stack(neighbours).mean(0)
