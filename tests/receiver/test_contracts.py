"""Any stage works in any preset, and one that breaks its contract is named."""

from dataclasses import replace

import pytest
import torch
from helpers import FASURA_PRESETS, as_set, found, frame_of
from torch import nn

from torchfasura import InputError, Receiver
from torchfasura.learned import UnfoldedDetector, UnfoldedRefiner
from torchfasura.receiver import trace_stages
from torchfasura.stages import EnergyDetector, NoChannels, Nopice, NoRefiner, SymbolLmmse
from torchfasura.stages.slots import PAPER_STAGES


class Spoilt(nn.Module):
    def __init__(self, slot, field, change):
        super().__init__()
        self.stage, self.field, self.change = PAPER_STAGES[slot](), field, change

    def forward(self, *arguments):
        output = self.stage(*arguments)
        if not self.field:
            return self.change(output)
        return replace(output, **{self.field: self.change(getattr(output, self.field))})


def nan(values):
    return values * torch.nan


@pytest.mark.parametrize(
    ("slot", "field", "change", "words"),
    [
        ("detector", "", lambda found: found.indices, "Tensor: it must be .*Candidates"),
        ("detector", "scores", nan, "NaN in `scores` in round 1"),
        ("detector", "indices", torch.Tensor.float, r"`indices` as torch.float32 \[8\]"),
        ("detector", "indices", lambda indices: indices + 1024, "`indices` outside 0 to 1023"),
        ("detector", "valid", lambda _: None, "NoneType as `valid`"),
        ("channel_estimator", "means", torch.real, "`means` as torch.float32"),
        ("channel_estimator", "means", nan, "NaN or infinity in `means`"),
        ("channel_estimator", "variances", lambda v: v[:, None], r"`variances` .* real \[8\]"),
        ("symbol_estimator", "", nan, "NaN in `llrs`"),
        ("symbol_estimator", "", lambda llrs: llrs[..., ::2], r"`llrs` .* \[8, 128\]"),
        ("refiner", "", lambda refined: (refined.llrs,), "tuple: it must be .*Refined"),
        ("refiner", "llrs", nan, "NaN in `llrs`"),
        ("refiner", "channels", lambda c: c.means, "Tensor as `channels`"),
        ("refiner", "review", lambda _: lambda words: None, r"NoneType as `review\(\)`"),
        ("decoder", "messages", lambda bits: bits[..., 10:], r"`messages` .* \[8, 40\]"),
        ("decoder", "symbols", nan, "NaN in `symbols`"),
        ("canceller", "residual", nan, "NaN or infinity in `residual`"),
        ("canceller", "residual", lambda samples: samples.mT, r"`residual` .* \[320, 8\]"),
    ],
)
def test_a_broken_contract_names_the_slot_and_the_field(codebook, slot, field, change, words):
    frame, receiver = frame_of(codebook), Receiver(codebook, **{slot: Spoilt(slot, field, change)})
    with pytest.raises(InputError, match=rf"the {slot} \(Spoilt\) returned {words}"):
        receiver(frame.received, frame.noise_variance, 8)


def test_a_refiner_can_read_the_stages_that_it_is_handed(codebook):
    class Curious(Nopice):
        def forward(self, *arguments):
            self.list_size = arguments[-1].list_size
            return super().forward(*arguments)

    receiver = Receiver(codebook, refiner=Curious())
    receiver(frame_of(codebook).received)
    assert receiver.refiner.list_size == 64


@pytest.mark.parametrize("preset", FASURA_PRESETS)
@pytest.mark.parametrize(
    ("slot", "stage"),
    [
        ("detector", EnergyDetector),
        ("detector", UnfoldedDetector),
        ("refiner", Nopice),
        ("refiner", NoRefiner),
        ("refiner", UnfoldedRefiner),
    ],
)
def test_any_stage_works_in_any_preset(codebook, preset, slot, stage):
    frame, assigned = frame_of(codebook, 4, 8.0, 16), Receiver.preset(preset, codebook)
    setattr(assigned, slot, stage())
    named = {"preset": preset, slot: f"{stage.__module__}.{stage.__name__}"}
    given = Receiver.preset(preset, codebook, **{slot: stage()})
    for receiver in (assigned, given, Receiver.preset(named, codebook)):
        assert found(receiver(frame.received, frame.noise_variance, 4)) == as_set(frame.messages)


class Reading(UnfoldedRefiner):
    def forward(self, round, candidates, channels, llrs, *_):
        return NoRefiner()(round, candidates, channels, llrs)


def test_the_loop_skips_the_estimators_only_if_nobody_reads_them(codebook):
    def slots_run(receiver):
        with trace_stages(receiver) as trace:
            receiver(frame_of(codebook).received)
        return len({call.slot for call in trace.calls})

    best, hooked = Receiver.preset("best", codebook), UnfoldedRefiner()
    hooked.register_forward_hook(lambda *_: None)
    assert slots_run(best) == slots_run(Receiver(codebook, refiner=UnfoldedRefiner())) == 4
    assert {slots_run(best.with_parts(refiner=r)) for r in (Nopice(), Reading(), hooked)} == {6}
    with pytest.warns(UserWarning, match="symbol_estimator has no effect"):
        Receiver.preset("best", codebook, symbol_estimator=SymbolLmmse())


def test_stand_ins_that_were_put_in_by_hand_give_way_to_another_refiner(codebook):
    stages = {"channel_estimator": NoChannels(), "refiner": UnfoldedRefiner()}
    assigned, frame = Receiver(codebook, **stages), frame_of(codebook, 4, 8.0, 16)
    assigned.refiner = Nopice()
    for receiver in (assigned, Receiver.preset(stages, codebook, refiner=Nopice())):
        assert found(receiver(frame.received, frame.noise_variance, 4)) == as_set(frame.messages)
