"""A small trainable stage for each slot, as a caller might write it, and a quiet trainer."""

from dataclasses import replace

import torch
from lightning import Trainer
from torch import nn

from torchfasura.learned import UnfoldedDetector, UnfoldedRefiner
from torchfasura.stages import PilotLmmse, SymbolLmmse
from torchfasura.training import Condition, SimulatedFrames


class TurnedChannels(PilotLmmse):
    """A channel estimator that starts with a wrong complex gain, which training must undo."""

    def __init__(self, start: float = 0.5):
        super().__init__()
        self.start = start
        self.gain = nn.Parameter(torch.tensor(start + 0.5j))

    def forward(self, round, candidates):
        channels = super().forward(round, candidates)
        return replace(channels, means=self.gain.to(channels.means.dtype) * channels.means)


class ScaledLlrs(SymbolLmmse):
    """A symbol estimator whose LLRs have a trainable scale, which starts ten times too small."""

    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.tensor(0.1))

    def forward(self, *arguments):
        return self.scale * super().forward(*arguments)


STAGES = {
    "detector": lambda: UnfoldedDetector(2),
    "channel_estimator": TurnedChannels,
    "symbol_estimator": ScaledLlrs,
    "refiner": lambda: UnfoldedRefiner(2, 1),
}
"""For each slot, a function that makes a small trainable stage."""


def short_llrs(replay):
    """A loss that shrinks the LLRs: the mean square of the symbol estimator's output."""
    return replay.llrs.square().mean()


def frames(**options):
    """Return a small `SimulatedFrames` of 6 to 12 users, with `options` as further arguments."""
    options = {"batch_size": 2, "frames_per_epoch": 8, "validation_frames": 2} | options
    return SimulatedFrames([Condition(users=(6, 12), ebn0_db=-2.0, antennas=8)], **options)


def trainer(**options):
    """Return a CPU `Trainer` that by default prints, logs and saves nothing."""
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    plain = {"logger": False, "enable_checkpointing": False, "num_sanity_val_steps": 0}
    return Trainer(**quiet | plain | options)
