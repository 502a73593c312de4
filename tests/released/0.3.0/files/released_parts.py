"""A user's own classes and functions, which the files beside this one name."""

from dataclasses import replace

import torch
from torch import nn

from torchfasura import Receiver
from torchfasura.learned import LearnedCodebook, TrackingRefiner
from torchfasura.stages import Refined


class Clipping(Receiver):
    """A checkpoint holds it as `whole`."""

    def __init__(self, codebook, level=9.0, **stages):
        super().__init__(codebook, **stages)
        self.level = level

    def forward(self, y, noise_variance=None, users=None):
        clipped = torch.view_as_real(y).clamp(-self.level, self.level)
        return super().forward(torch.view_as_complex(clipped), noise_variance, users)


class Scaled(nn.Module):
    """A refiner that holds whatever it is handed, as `tools`."""

    def __init__(self, width=2):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1))
        self.squash, self.tools = nn.functional.silu, {}

    def forward(self, round, candidates, channels, llrs, *_):
        change = self.squash(self.net(llrs.unsqueeze(-1))).squeeze(-1)
        return Refined(candidates, channels, llrs + 0.01 * change)


def doubled_scores(detector, arguments, candidates):
    """A forward hook."""
    return replace(candidates, scores=2 * candidates.scores)


# These two do not keep their argument, so a checkpoint lists all their parts by class.


class OwnTracking(TrackingRefiner):
    def __init__(self, shape):
        super().__init__(width=4, grid={"subcarriers": shape[0], "symbols": shape[1]})


class OwnCodebook(LearnedCodebook):
    def __init__(self, first):
        super().__init__(first, learn=["pilots", "energy_split"])
