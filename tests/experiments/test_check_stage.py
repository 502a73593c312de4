from dataclasses import replace

import pytest
import torch
from torch import nn

from torchfasura import InputError, Receiver
from torchfasura.experiments import check_stage
from torchfasura.learned import NeuralDetector, NeuralRefiner
from torchfasura.stages import SLOTS, PilotLmmse, SymbolLmmse

CHECKS = ["shapes", "dtypes", "state", "batches", "masks", "gradients"]


@pytest.mark.parametrize("slot", SLOTS)
def test_the_papers_stages_pass(codebook, slot):
    assert check_stage(getattr(Receiver(codebook), slot), slot) == CHECKS


def test_the_learned_stages_pass():
    assert check_stage(NeuralDetector(2), "detector") == CHECKS
    assert check_stage(NeuralRefiner(2, 1, adaptive="auto"), "refiner") == CHECKS


class Faulty(SymbolLmmse):
    def __init__(self, fault):
        super().__init__()
        self.fault, self.calls, self.scale = fault, 0, nn.Parameter(torch.ones(()))

    def forward(self, round, candidates, channels):
        llrs, self.calls = super().forward(round, candidates, channels), self.calls + 1
        faults = {
            "shapes": lambda: llrs[..., 1:],
            "dtypes": llrs.float,
            "state": lambda: llrs * self.calls,
            "batches": lambda: llrs * round.most_remaining,
            "masks": lambda: llrs * (1 + (candidates.indices % 2).cumsum(-1).flip(-1)[..., None]),
            "gradients": lambda: llrs + (self.scale - 1).sqrt(),
        }
        return faults[self.fault]() * self.scale


@pytest.mark.parametrize("fault", CHECKS)
def test_each_fault_is_found(fault):
    with pytest.raises(InputError, match=f"on {fault}: "):
        check_stage(Faulty(fault), "symbol_estimator")


def test_channels_in_the_padding_are_found():
    class Unmasked(PilotLmmse):
        def forward(self, *arguments):
            channels = super().forward(*arguments)
            return replace(channels, means=channels.means + 0.01)

    with pytest.raises(InputError, match="must be zero where"):
        check_stage(Unmasked(), "channel_estimator")
