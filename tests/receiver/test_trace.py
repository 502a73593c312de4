"""The record of what each stage was given and returned."""

import pytest
import torch
from helpers import FASURA_PRESETS, decoded_set, frame_of
from torch import nn
from users_objects import WITH_STAGES, made

from torchfasura import InputError, Receiver
from torchfasura.receiver import ReceiverLoop, trace_stages
from torchfasura.stages import SLOTS, EnergyDetector, NoRefiner, Refined
from torchfasura.stages.slots import PAPER_STAGES

pytestmark = pytest.mark.usefixtures("no_gradients")


class TwoAtATime(nn.Module):
    def forward(self, round):
        return EnergyDetector()(round).best(round.remaining.clamp_max(2), 2)


def told(frame):
    return frame.received, frame.noise_variance, len(frame.messages)


@pytest.mark.parametrize("preset", [*FASURA_PRESETS, "cell-free"])
@pytest.mark.parametrize("blind", [False, True])
def test_tracing_changes_no_result_and_each_call_can_be_repeated(codebook, preset, blind):
    receiver = Receiver.preset(preset, codebook)
    arguments = told(frame_of(codebook, 24, 0.0))[: 1 if blind else 3]
    trace = receiver.trace(*arguments)
    torch.testing.assert_close(vars(trace.decoded), vars(receiver(*arguments)), rtol=0, atol=0)
    assert [each.round.number for each in trace.rounds] == [*range(1, len(trace.rounds) + 1)]
    for call in (call for call in trace.calls if call.slot == "detector"):
        again = receiver.detector(*call.arguments, **call.keywords)
        assert torch.equal(again.indices, call.output.indices)


def test_a_round_holds_what_passed_from_stage_to_stage(codebook):
    trace = Receiver(codebook, detector=TwoAtATime()).trace(*told(frame_of(codebook, 6, 10.0)))
    first, second, third = trace.rounds
    inside_nopice = ["decoder", "symbol_estimator"]
    assert [call.slot for call in first.calls] == [*SLOTS[:3], *inside_nopice, *SLOTS[3:]]
    assert first.calls[1].output is first.channels
    assert first.calls[2].output is first.llrs
    assert second.round.residual is first.cancelled.residual
    assert first.words.passed.all()
    assert [int(each.known.valid.sum()) for each in trace.rounds] == [2, 4, 6]
    assert first.seconds.keys() == {*SLOTS}
    assert repr(third) == "TracedRound(number=3, remaining=2, candidates=2, newly_decoded=2)"


def test_a_stage_s_seconds_leave_out_the_stages_that_it_calls(codebook, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("torchfasura.receiver.trace.time.perf_counter", lambda: clock[0])
    receiver = Receiver(codebook)
    for slot, seconds in (("refiner", 1.0), ("decoder", 10.0)):
        stage = getattr(receiver, slot)
        stage.register_forward_hook(lambda *_, s=seconds: clock.__setitem__(0, clock[0] + s))
    seconds = receiver.trace(*told(frame_of(codebook))).rounds[0].seconds
    assert (seconds["refiner"], seconds["decoder"], seconds["detector"]) == (1, 20, 0)


def test_estimates_that_were_never_made_are_none(codebook):
    trace = Receiver.preset("best", codebook).trace(*told(frame_of(codebook)))
    assert trace.rounds[0].channels is trace.rounds[0].llrs is None
    assert {call.slot for call in trace.calls} == {"detector", "refiner", "decoder", "canceller"}
    assert trace.front_end.output.gains.shape == (8,)


def test_max_rounds_stops_one_decoding_and_leaves_the_receiver_alone(codebook):
    receiver = Receiver(codebook, detector=TwoAtATime())
    arguments = told(frame_of(codebook, 6, 10.0))
    assert len(decoded_set(receiver.trace(*arguments, max_rounds=1).decoded)) == 2
    assert len(decoded_set(receiver(*arguments))) == 6
    receiver.max_rounds = 2
    assert len(receiver.trace(*arguments, max_rounds=9).rounds) == 2


def test_the_rounds_of_a_fallback_are_kept_apart(codebook):
    class NoLlrs(nn.Module):
        def forward(self, round, candidates, channels, llrs, *_):
            return Refined(candidates, channels, 0 * llrs)

    receiver = Receiver(codebook, refiner=NoLlrs(), fallback=True)
    trace = receiver.trace(*told(frame_of(codebook, 6, 10.0)))
    assert [int(each.known.valid.sum()) for each in trace.rounds] == [0]
    assert trace.fallback_rounds[-1].known.valid.sum() == 6
    assert trace.calls == [*trace.rounds[0].calls]


def test_only_the_receiver_that_was_named_is_recorded(codebook):
    outer, other = (Receiver(codebook, detector=TwoAtATime()) for _ in range(2))
    arguments = told(frame_of(codebook, 6, 10.0))
    with trace_stages(outer) as trace:
        assert len(other.trace(*arguments, max_rounds=1).rounds) == 1
        outer(*arguments)
    outer(*arguments)
    assert len(trace.rounds) == 3


def test_an_enclosing_block_also_records_a_trace_that_is_taken_inside_it(codebook):
    receiver = Receiver(codebook)
    with trace_stages(receiver) as outer:
        inner = receiver.trace(*told(frame_of(codebook)))
    assert len(outer.rounds) == len(inner.rounds) > 0


def test_the_calls_before_an_error_are_kept(codebook):
    receiver = Receiver(codebook, canceller=nn.Identity())
    with pytest.raises(TypeError), trace_stages(receiver) as trace:
        receiver(*told(frame_of(codebook)))
    assert (trace.rounds, trace.calls[-1].slot) == ([], "decoder")


def test_a_subclass_is_traced_with_its_own_arguments(codebook):
    class Gained(Receiver):
        def forward(self, y, *, gain):
            return super().forward(gain * y)

    assert Gained(codebook).trace(frame_of(codebook).received, gain=2.0).rounds


def test_a_compiled_receiver_decodes_and_is_traced_as_it_was_before(codebook):
    receiver = Receiver(codebook)
    compiled = torch.compile(receiver, backend="eager")
    arguments = told(frame_of(codebook, 3, 10.0))
    with trace_stages(compiled) as trace:
        assert decoded_set(compiled(*arguments)) == decoded_set(receiver.with_parts()(*arguments))
    assert len(trace.rounds) == len(receiver.trace(*arguments).rounds)


@pytest.mark.parametrize("name", WITH_STAGES)
def test_a_caller_s_own_receiver_can_be_traced(name):
    receiver = made(name).eval()
    trace = receiver.trace(*told(frame_of(receiver.codebook, 4, 8.0)))
    assert trace.rounds[0].candidates.valid.any()
    assert trace.decoded.messages.shape == (4, 40)


def test_a_traced_output_has_its_gradient(codebook):
    receiver = Receiver.preset("unfolded", codebook)
    with torch.enable_grad():
        trace = receiver.trace(*told(frame_of(codebook)), max_rounds=1)
        trace.rounds[0].refined.llrs.square().mean().backward()
    assert any(p.grad is not None and p.grad.any() for p in receiver.refiner.parameters())


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"receiver": NoRefiner()}, "only a Receiver"),
        ({"max_rounds": 0}, "max_rounds must be"),
        ({"no_grad_slots": ["refiners"]}, "did you mean 'refiner'"),
    ],
)
def test_a_wrong_request_for_a_trace_is_refused(codebook, changes, words):
    arguments = {"receiver": Receiver(codebook)} | changes
    with pytest.raises(InputError, match=words), trace_stages(**arguments):
        pass


def test_the_loop_alone_runs_on_modules(codebook):
    loop = ReceiverLoop(codebook, **{slot: kind() for slot, kind in PAPER_STAGES.items()})
    arguments = told(frame_of(codebook))
    assert decoded_set(loop(*arguments)) == decoded_set(Receiver(codebook)(*arguments))
