"""Learning that a user's power arrives from a few directions, as it does on real arrays."""

import torch
from torch import Tensor, nn

from torchfasura.learned.amp.parts import Correction
from torchfasura.learned.amp.priors import TINY, AdaptivePrior, Fit, antenna_covariance
from torchfasura.stages import Round

NEIGHBOURS = ((1,), (2, 3), (4, 5, 6, 7))  # beams to either side, averaged in these groups
EVIDENT = (
    0.25  # the correlation of neighbouring beams' powers at which the network has half its say
)


class BeamPrior(AdaptivePrior):
    """The adaptive prior, in the basis of beams: the DFT along the antennas."""

    @staticmethod
    def modes(round: Round) -> tuple[Tensor, Tensor]:
        covariance = round.once(antenna_covariance)
        identity = torch.eye(round.antennas, dtype=covariance.dtype, device=covariance.device)
        basis = torch.fft.fft(identity, norm="ortho").expand_as(covariance)
        return (basis.conj() * (covariance @ basis)).real.sum(-2), basis


class BeamDenoiser(nn.Module):
    """Gives each beam of each user a prior of two variances, from the beams beside it.

    It acts only as far as the frame's users show such structure. Untrained, it changes nothing.
    """

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.network, self.evidence = Correction(5, width, 3), nn.Parameter(torch.zeros(1))

    def forward(
        self, fit: Fit, precision: Tensor, logits: Tensor, valid: Tensor
    ) -> tuple[Tensor, Fit]:
        """New logits `[..., C]` and a new fit, for rows of which the `valid` ones count."""
        left = (1 - fit.shrink * precision).clamp_min(1e-4)
        variance, excess = fit.shrink / left, fit.strength * left / precision - 1
        weights = (logits.detach().sigmoid() * valid).unsqueeze(-1)
        clumping = (weights * excess * excess.roll(1, -1)).detach().mean(-1).sum(-1)
        clumping = (clumping / (weights.sum((-2, -1)) + 1)).clamp_min(0)[..., None, None]
        say = clumping.square() / (clumping.square() + EVIDENT**2)

        around = [
            torch.stack([excess.roll(side * step, -1) for step in steps for side in (1, -1)]).mean(
                0
            )
            for steps in NEIGHBOURS
        ]
        statistics = [*((each + 1.05).log() for each in around), left.log() + 1.5, clumping]
        high, gap, odds = (say.unsqueeze(-1) * self.network(statistics)).unbind(-1)
        variances = variance * torch.stack([high, high - 2 * gap]).clamp(-8, 4).exp()
        shrinks = variances / (1 + variances * precision)
        joint = shrinks * fit.strength - (variances * precision).log1p()
        joint = joint + nn.functional.logsigmoid(torch.stack([odds, -odds]))
        shares = joint.softmax(0)
        shrink = (shares * shrinks).sum(0)
        spread = (shares * shrinks.square()).sum(0) * fit.spread / (fit.shrink.square() + TINY)
        gained = (joint.logsumexp(0) - fit.shrink * fit.strength - left.log()).sum(-1)
        return logits + self.evidence * gained, fit._replace(shrink=shrink, spread=spread)
