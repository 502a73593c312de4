"""Stages of a user's own, named in YAML by the training tests."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch

from torchfasura.learned import UnfoldedDetector


class Spy(UnfoldedDetector):
    """Writes down each frame that it is trained on."""

    def forward(self, round):
        if torch.is_grad_enabled() and round.number == 1:
            with Path(f"seen-{os.environ.get('LOCAL_RANK', 0)}.txt").open("a") as file:
                print(float(round.received.real.sum()), file=file)
        return super().forward(round)


class Doomed(UnfoldedDetector):
    """Gives NaN in the second epoch."""

    steps = 0

    def forward(self, round):
        found = super().forward(round)
        self.steps += torch.is_grad_enabled()
        if self.steps <= 5 or not torch.is_grad_enabled():
            return found
        return replace(found, shortlist=None, scores=found.scores * torch.nan)


class Composite(torch.nn.Module):
    """Takes every kind of argument that a checkpoint may hold."""

    def __init__(
        self,
        inner: torch.nn.Module | None = None,
        sizes: tuple[int, int] = (1, 1),
        activation: Callable | None = None,
        anything=None,
    ):
        super().__init__()
        self.inner, self.sizes, self.activation, self.anything = inner, sizes, activation, anything
