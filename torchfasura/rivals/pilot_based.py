"""The pilot-based scheme's detector: message passing over all DFT pilots at once."""

import torch
from torch import nn

from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.tensors import power
from torchfasura.scheme import Scheme
from torchfasura.scheme.pilots import DftPilots
from torchfasura.stages import Candidates, Round


class DftAmpDetector(nn.Module):
    """The pilot-based scheme's detector: MMV-AMP over all J pilots at once, by FFT.

    Each pilot is in use with prior probability K/J, for K users left, and then has a CN(0, I)
    channel. The codebook must have DFT pilots, as that of `Scheme.pilot_based()` does.

    Args:
        iterations: Each costs two FFTs of length J for every antenna, and the last only one.
    """

    example_scheme = Scheme(40, 10, 320, 192, 1, 256, 12, pilots="dft")
    """A small one, for `check_stage`."""

    def __init__(self, iterations: int = 6) -> None:
        super().__init__()
        check_integer("iterations", iterations, 1, 1000)
        self.iterations = iterations

    def forward(self, round: Round) -> Candidates:
        """The likeliest indices `[..., C]`, one for each user left, with logits as scores."""
        pilots, received = round.codebook.pilots, round.pilot_residual
        if not isinstance(pilots, DftPilots):
            raise InputError("the pilot-based receiver needs a codebook of Scheme.pilot_based()")
        floor = round.noise_variance.view(*round.noise_variance.shape, 1, 1)
        prior = (round.remaining.clamp_min(1) / pilots.count).log().view_as(floor)
        residual, channels = received, received.new_zeros(())
        for iteration in range(1, self.iterations + 1):
            level = torch.maximum(power(residual).mean((-2, -1), keepdim=True), floor)
            weighted, snr = residual / level, round.scheme.pilot_energy / level
            matched = pilots.analyse(weighted).addcmul_(channels, snr.to(received.dtype))
            strength = power(matched).sum(-2, keepdim=True) / (1 + snr)
            logits = strength - round.antennas * snr.log1p() + prior
            if iteration == self.iterations:
                break
            active = logits.sigmoid()
            channels = matched * (active / (1 + snr)).to(received.dtype)
            variances = active * (1 + (1 - active) * strength / round.antennas) / (1 + snr)
            onsager = variances.sum(-1, keepdim=True) * pilots.amplitude**2
            residual = received - pilots.superpose(channels) + onsager * weighted
        scores = logits.squeeze(-2)
        indices = torch.arange(pilots.count, device=scores.device).expand_as(scores)
        everyone = Candidates(indices, torch.ones_like(scores, dtype=torch.bool), scores)
        return everyone.best(round.remaining, round.most_remaining)
