"""The pilot-based scheme's detector: message passing over all DFT pilots at once."""

import torch
from torch import nn

from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.modules import format_arguments
from torchfasura.functional.amp import iterate_amp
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
    """A small scheme with DFT pilots, on which `check_stage` tries this detector."""

    extra_repr = format_arguments

    def __init__(self, iterations: int = 6) -> None:
        super().__init__()
        check_integer("iterations", iterations, 1, 1000)
        self.iterations = iterations

    def forward(self, round: Round) -> Candidates:
        """Return the likeliest indices `[..., C]`, one for each user left, scored by logits."""
        pilots = round.codebook.pilots
        received = round.pilot_residual
        if not isinstance(pilots, DftPilots):
            raise InputError("the pilot-based receiver needs a codebook of Scheme.pilot_based()")
        scores = iterate_amp(
            lambda residual: pilots.analyse(residual).mT,
            lambda channels: pilots.superpose(channels.mT),
            round.scheme.pilot_energy,
            received,
            round.noise_variance,
            (round.remaining.clamp_min(1) / pilots.count).log(),
            self.iterations,
        ).logits
        indices = torch.arange(pilots.count, device=scores.device).expand_as(scores)
        all_pilots = Candidates(indices, torch.ones_like(scores, dtype=torch.bool), scores)
        return all_pilots.best(round.remaining, round.most_remaining)
