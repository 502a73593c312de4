"""Any stage works in any preset, and the error names a stage that breaks its contract."""

from dataclasses import replace

import pytest
import torch
from helpers import FASURA_PRESETS, as_set, decoded_set, frame_of
from torch import nn

from torchfasura import InputError, Receiver
from torchfasura.learned import UnfoldedDetector, UnfoldedRefiner
from torchfasura.receiver import trace_stages
from torchfasura.stages import EnergyDetector, NoChannels, Nopice, NoRefiner, SymbolLmmse
from torchfasura.stages.slots import PAPER_STAGES


class Corrupted(nn.Module):
    """The paper's stage for a slot, with `change` applied to one field, or to the whole output."""

    def __init__(self, slot, field, change):
        super().__init__()
        self.stage = PAPER_STAGES[slot]()
        self.field = field
        self.change = change

    def forward(self, *arguments):
        output = self.stage(*arguments)
        if not self.field:
            return self.change(output)
        return replace(output, **{self.field: self.change(getattr(output, self.field))})


def to_nan(values):
    return values * torch.nan


@pytest.mark.parametrize(
    ("slot", "field", "change", "words"),
    [
        ("detector", "", lambda candidates: candidates.indices, "Tensor: it must be .*Candidates"),
        ("detector", "scores", to_nan, "NaN in `scores` in round 1"),
        ("detector", "indices", torch.Tensor.float, r"`indices` as torch.float32 \[8\]"),
        ("detector", "indices", lambda indices: indices + 1024, "`indices` outside 0 to 1023"),
        ("detector", "valid", lambda _: None, "NoneType as `valid`"),
        ("channel_estimator", "means", torch.real, "`means` as torch.float32"),
        ("channel_estimator", "means", to_nan, "NaN or infinity in `means`"),
        ("channel_estimator", "variances", lambda v: v[:, None], r"`variances` .* real \[8\]"),
        ("symbol_estimator", "", to_nan, "NaN in `llrs`"),
        ("symbol_estimator", "", lambda llrs: llrs[..., ::2], r"`llrs` .* \[8, 128\]"),
        ("refiner", "", lambda refined: (refined.llrs,), "tuple: it must be .*Refined"),
        ("refiner", "llrs", to_nan, "NaN in `llrs`"),
        ("refiner", "channels", lambda c: c.means, "Tensor as `channels`"),
        ("refiner", "review", lambda _: lambda words: None, r"NoneType as `review\(\)`"),
        ("decoder", "messages", lambda bits: bits[..., 10:], r"`messages` .* \[8, 40\]"),
        ("decoder", "symbols", to_nan, "NaN in `symbols`"),
        ("canceller", "residual", to_nan, "NaN or infinity in `residual`"),
        ("canceller", "residual", lambda samples: samples.mT, r"`residual` .* \[320, 8\]"),
    ],
)
def test_a_broken_contract_names_the_slot_and_the_field(codebook, slot, field, change, words):
    frame = frame_of(codebook)
    receiver = Receiver(codebook, **{slot: Corrupted(slot, field, change)})
    with pytest.raises(InputError, match=rf"the {slot} \(Corrupted\) returned {words}"):
        receiver(frame.received, frame.noise_variance, 8)


def test_a_refiner_can_read_the_stages_that_it_is_handed(codebook):
    class ReadsListSize(Nopice):
        def forward(self, *arguments):
            self.list_size = arguments[-1].list_size
            return super().forward(*arguments)

    receiver = Receiver(codebook, refiner=ReadsListSize())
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
    frame = frame_of(codebook, 4, 8.0, 16)
    assigned = Receiver.preset(preset, codebook)
    setattr(assigned, slot, stage())
    named = {"preset": preset, slot: f"{stage.__module__}.{stage.__name__}"}
    given = Receiver.preset(preset, codebook, **{slot: stage()})
    for receiver in (assigned, given, Receiver.preset(named, codebook)):
        assert decoded_set(receiver(frame.received, frame.noise_variance, 4)) == as_set(
            frame.messages
        )


class ReadsFirstEstimates(UnfoldedRefiner):
    """A subclass of a learned refiner, whose own `forward` needs the first estimates."""

    def forward(self, round, candidates, channels, llrs, *_):
        return NoRefiner()(round, candidates, channels, llrs)


def test_the_loop_skips_the_estimators_only_if_the_refiner_ignores_them(codebook):
    def count_slots_run(receiver):
        with trace_stages(receiver) as trace:
            receiver(frame_of(codebook).received)
        return len({call.slot for call in trace.calls})

    best = Receiver.preset("best", codebook)
    hooked = UnfoldedRefiner()
    hooked.register_forward_hook(lambda *_: None)
    assert (
        count_slots_run(best) == count_slots_run(Receiver(codebook, refiner=UnfoldedRefiner())) == 4
    )
    assert {
        count_slots_run(best.with_parts(refiner=r))
        for r in (Nopice(), ReadsFirstEstimates(), hooked)
    } == {6}
    with pytest.warns(UserWarning, match="symbol_estimator has no effect"):
        Receiver.preset("best", codebook, symbol_estimator=SymbolLmmse())


def test_explicit_stand_in_estimators_are_replaced_when_a_new_refiner_needs_estimates(codebook):
    stages = {"channel_estimator": NoChannels(), "refiner": UnfoldedRefiner()}
    assigned = Receiver(codebook, **stages)
    frame = frame_of(codebook, 4, 8.0, 16)
    assigned.refiner = Nopice()
    for receiver in (assigned, Receiver.preset(stages, codebook, refiner=Nopice())):
        assert decoded_set(receiver(frame.received, frame.noise_variance, 4)) == as_set(
            frame.messages
        )
