"""A user's own classes, which the files beside this one name."""

import torch
from torch import nn

from torchfasura.learned import UnfoldedDetector
from torchfasura.stages import Refined


class Scaled(nn.Module):
    """It does not keep its argument, so a checkpoint lists its parts."""

    def __init__(self, width=2):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1))
        self.squash, self.scales = nn.functional.silu, {"net": 0.1, "all": torch.tensor(1.0)}

    def forward(self, round, candidates, channels, llrs, *_):
        change = self.scales["net"] * self.squash(self.net(llrs.unsqueeze(-1))).squeeze(-1)
        return Refined(candidates, channels, self.scales["all"] * llrs + change)


class Noted(UnfoldedDetector):
    """One of ours, with an attribute that its constructor cannot set."""

    note = ""
