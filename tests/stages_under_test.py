"""Custom stages, which the tests name by class path in YAML files and checkpoints."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import torch

from torchfasura.learned import UnfoldedDetector


class FrameLoggingDetector(UnfoldedDetector):
    """A detector that logs a checksum of each frame it is trained on, in one file for each rank."""

    def forward(self, round):
        if torch.is_grad_enabled() and round.number == 1:
            with Path(f"seen-{os.environ.get('LOCAL_RANK', 0)}.txt").open("a") as file:
                print(float(round.received.real.sum()), file=file)
        return super().forward(round)


class DivergingDetector(UnfoldedDetector):
    """A detector whose scores become NaN after five training steps, in the second epoch."""

    steps = 0

    def forward(self, round):
        candidates = super().forward(round)
        self.steps += torch.is_grad_enabled()
        if self.steps <= 5 or not torch.is_grad_enabled():
            return candidates
        return replace(candidates, shortlist=None, scores=candidates.scores * torch.nan)


class Composite(torch.nn.Module):
    """A module that takes every kind of argument that a checkpoint may hold."""

    def __init__(
        self,
        inner: torch.nn.Module | None = None,
        sizes: tuple[int, int] = (1, 1),
        activation: Callable | None = None,
        anything=None,
    ):
        super().__init__()
        self.inner = inner
        self.sizes = sizes
        self.activation = activation
        self.anything = anything
