"""The learned presets still work when their `nn.Linear` layers are wrapped or quantised."""

import pytest
import torch
from helpers import as_set, decoded_set, first_round, frame_of
from torch import nn

from torchfasura import Receiver
from torchfasura.channel import CellFree
from torchfasura.learned import Correction

pytestmark = [
    pytest.mark.usefixtures("no_gradients"),
    pytest.mark.filterwarnings("ignore:.*quantiz.*deprecated"),
]
PRESETS = {
    "neural": {},
    "best": {},
    "robust": {},
    "tracking": {"grid": {"subcarriers": 16, "symbols": 20}},
    "cell-free": {},
}


class LowRankAdapter(nn.Module):
    """A LoRA wrapper with no `weight` or `out_features`, whose added term starts at zero."""

    def __init__(self, base, rank=2):
        super().__init__()
        self.down = nn.Linear(base.in_features, rank, bias=False)
        self.up = nn.Linear(rank, base.out_features, bias=False)
        self.base = base
        nn.init.zeros_(self.up.weight)

    def forward(self, inputs):
        return self.base(inputs) + self.up(self.down(inputs))


def wrap_linear_layers(module, rank=2):
    """Put each `nn.Linear` in `module` inside a `LowRankAdapter`, in place."""
    for parent in list(module.modules()):
        for name, child in list(parent.named_children()):
            if isinstance(child, nn.Linear):
                setattr(parent, name, LowRankAdapter(child, rank))
    return module


def quantise_linear_layers(module):
    """Return a copy of `module` whose `nn.Linear` layers have 8-bit weights."""
    return torch.ao.quantization.quantize_dynamic(module, {nn.Linear})


every_change = pytest.mark.parametrize("change", [wrap_linear_layers, quantise_linear_layers])


@every_change
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128], ids=["single", "double"])
@pytest.mark.parametrize("preset", PRESETS)
def test_a_preset_decodes_and_prints_with_changed_linear_layers(codebook, preset, dtype, change):
    # With a fallback, the paper's stages could decode the frame in place of the changed ones.
    receiver = change(Receiver.preset(preset, codebook, fallback=False, **PRESETS[preset]))
    assert type(receiver.refiner.judge[0]) is not nn.Linear
    effects = [CellFree(9, 2, side_m=80)] if preset == "cell-free" else []
    frame = frame_of(codebook, 6, 15.0, 18, effects=effects)
    decoded = receiver(frame.received.to(dtype), frame.noise_variance, 6)
    assert decoded_set(decoded) == as_set(frame.messages)
    assert "width=32" in repr(receiver)


@every_change
def test_changed_single_precision_stages_answer_a_double_round_in_double(codebook, change):
    receiver = change(Receiver.preset("neural", codebook))
    round = first_round(codebook, frame_of(codebook), torch.complex128)
    candidates = receiver.detector(round)
    assert candidates.scores.dtype == torch.float64
    assert receiver.refiner(round, candidates).llrs.dtype == torch.float64


@pytest.mark.parametrize("rank", [2, 16])
def test_the_width_of_a_wrapped_network_does_not_depend_on_the_adapters_rank(rank):
    network = wrap_linear_layers(Correction(3, 8, 1), rank)
    assert network.width == 8
    assert quantise_linear_layers(network).width == 8
