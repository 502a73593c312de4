"""One checklist, run over every receiver and so over every stage."""

import copy

import pytest
import torch
from helpers import FASURA_PRESETS, as_set, found, frame_of, perturbed
from second_device import DEVICE

from torchfasura import Codebook, RayleighChannel, Receiver, Scheme, Transmitter
from torchfasura.channel import Adc, AntennaCorrelation, FrequencyOffset, PowerSpread, Rician

EFFECTS = [PowerSpread(), AntennaCorrelation(), Rician(), FrequencyOffset(), Adc()]


@pytest.fixture(params=[*FASURA_PRESETS, "pilot-based"])
def receiver(request, codebook):
    if request.param == "pilot-based":
        codebook = Codebook(Scheme(40, 10, 320, 192, 1, 256, 12, pilots="dft"))
    return Receiver.preset(request.param, codebook, max_rounds=2)


@pytest.mark.parametrize(
    "convert",
    [lambda m: m.double(), lambda m: m.to(torch.float64), lambda m: m.half().float()],
    ids=["double", "to", "half"],
)
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_conversions_keep_the_codebook_and_the_result(receiver, convert, dtype):
    frame, checksum = frame_of(receiver.codebook, 4, 10.0), receiver.codebook.checksum()
    decoded = convert(receiver)(frame.received.to(dtype), frame.noise_variance, 4)
    assert (found(decoded), receiver.codebook.checksum()) == (as_set(frame.messages), checksum)


def test_a_double_transmitter_sends_complex128(codebook):
    assert Transmitter(codebook).double()(torch.zeros(1, 40)).dtype == torch.complex128


def test_state_dict_round_trip(receiver):
    frame, other = frame_of(receiver.codebook, 12, 0.0), perturbed(copy.deepcopy(receiver))
    torch.save(receiver.state_dict(), "state.pt")
    other.load_state_dict(torch.load("state.pt", weights_only=True))
    first, second = (r(frame.received, frame.noise_variance, 12) for r in (receiver, other))
    assert torch.equal(first.channels, second.channels)
    assert not any(v.is_complex() for v in (*receiver.parameters(), *receiver.buffers()))


@pytest.mark.parametrize("told", [(0.0025, 4), ()], ids=["informed", "blind"])
def test_a_second_device_decodes_the_same_messages(receiver, told, second_device):
    codebook, bits = receiver.to(DEVICE).codebook, torch.randint(2, (2, 4, 40))
    with torch.no_grad():
        signals = Transmitter(codebook)(bits.to(DEVICE))
        decoded = receiver(RayleighChannel(16)(signals, 0.0025), *told)
    assert {value.device for value in vars(decoded).values()} == {DEVICE}
    assert found(decoded) == as_set(bits.flatten(0, 1))


def test_effects_do_on_a_second_device_what_they_do_on_the_cpu(second_device):
    signals, channel = torch.randn(2, 3, 20, dtype=torch.cfloat), RayleighChannel(4, EFFECTS)
    here, there = (channel(s, 0.1, torch.Generator()) for s in (signals, signals.to(DEVICE)))
    assert there.device == DEVICE
    torch.testing.assert_close(there.cpu(), here)


def test_the_second_device_notices_a_tensor_left_behind(second_device):
    with pytest.raises(RuntimeError, match="both sim and cpu"):
        torch.ones(2, device=DEVICE) + torch.ones(2)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_on_a_real_gpu(receiver):
    frame = frame_of(receiver.codebook, 4, 10.0)
    decoded = receiver.cuda()(frame.received.cuda(), frame.noise_variance, 4)
    assert found(decoded) == as_set(frame.messages)


def test_calls_do_not_grow_with_the_batch_and_a_round_synchronises_twice(receiver, second_device):
    frame, counts = frame_of(receiver.codebook, 30, -3.0), {}
    receiver.to(DEVICE).patience = 1
    for batch, rounds in [(2, 1), (2, 2), (6, 2)]:
        receiver.max_rounds, y = rounds, frame.received.repeat(batch, 1, 1).to(DEVICE)
        second_device.counts.clear()
        with torch.no_grad():
            receiver(y, frame.noise_variance, 30)
        counts[batch, rounds] = second_device.counts.copy()
    assert counts[6, 2]["calls"] <= 1.01 * counts[2, 2]["calls"]
    adaptive = bool(
        getattr(receiver.detector, "adaptive", False)
    )  # its eigendecomposition waits too
    assert counts[2, 2]["waits"] - counts[2, 1]["waits"] == 2 + adaptive
