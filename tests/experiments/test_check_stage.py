from dataclasses import replace

import pytest
import torch
from torch import nn

from torchfasura import InputError, Receiver, learned, rivals, stages
from torchfasura.experiments import check_stage
from torchfasura.stages import PilotLmmse, SymbolLmmse

CHECKS = ["shapes", "dtypes", "state", "batches", "masks", "gradients"]
EDGE_CASES = ["one candidate", "a finished frame"]


SHIPPED = {
    "front_end": "AntennaLeveller",
    "detector": "EnergyDetector UnfoldedDetector NeuralDetector TrackingDetector DftAmpDetector "
    "CovarianceDetector SompDetector",
    "channel_estimator": "PilotLmmse NoChannels",
    "symbol_estimator": "SymbolLmmse MaximumRatioCombiner NoSymbols",
    "refiner": "Nopice NoRefiner UnfoldedRefiner NeuralRefiner TrackingRefiner",
    "decoder": "PolarDecoder",
    "canceller": "LmmseCanceller TrackingCanceller",
}


@pytest.mark.parametrize(
    ("slot", "name"), [(slot, name) for slot, names in SHIPPED.items() for name in names.split()]
)
def test_every_shipped_stage_passes_the_checks(slot, name):
    kind = (vars(stages) | vars(learned) | vars(rivals))[name]
    small = {"grid": {"subcarriers": 16, "symbols": 20}} if "Tracking" in name else {}
    assert check_stage(kind(**small), slot) == CHECKS + EDGE_CASES


@pytest.mark.parametrize(("preset", "slot"), [("best", "refiner"), ("robust", "detector")])
def test_stages_with_trained_weights_pass_the_checks(codebook, preset, slot):
    assert (
        check_stage(getattr(Receiver.preset(preset, codebook), slot), slot) == CHECKS + EDGE_CASES
    )


class MixesCandidates(SymbolLmmse):
    """A symbol estimator that applies BatchNorm or attention across the candidates."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, round, candidates, channels):
        llrs = super().forward(round, candidates, channels)
        if isinstance(self.layer, nn.BatchNorm1d):
            return self.layer(llrs.flatten(0, -2)).view_as(llrs)
        scores = self.layer(llrs).mT.masked_fill(~candidates.valid.unsqueeze(-2), -torch.inf)
        return llrs + scores.softmax(-1) @ llrs


@pytest.mark.parametrize(
    ("layer", "edge"), zip([nn.BatchNorm1d(128), nn.Linear(128, 1)], EDGE_CASES, strict=True)
)
def test_batch_norm_and_attention_are_caught_where_they_fail(layer, edge):
    with pytest.raises(InputError, match=f"on {edge}: "):
        check_stage(MixesCandidates(layer), "symbol_estimator")


class Faulty(SymbolLmmse):
    """A symbol estimator that breaks the rule of the check named `fault`."""

    def __init__(self, fault):
        super().__init__()
        self.fault = fault
        self.calls = 0
        self.scale = nn.Parameter(torch.ones(()))

    def forward(self, round, candidates, channels):
        llrs = super().forward(round, candidates, channels)
        self.calls = self.calls + 1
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
def test_each_check_finds_its_own_fault(fault):
    with pytest.raises(InputError, match=f"on {fault}: "):
        check_stage(Faulty(fault), "symbol_estimator")


def test_nonzero_channels_in_padding_rows_fail_the_checks():
    class Unmasked(PilotLmmse):
        def forward(self, *arguments):
            channels = super().forward(*arguments)
            return replace(channels, means=channels.means + 0.01)

    with pytest.raises(InputError, match="must be zero where"):
        check_stage(Unmasked(), "channel_estimator")
