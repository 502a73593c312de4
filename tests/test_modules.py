"""One checklist, run over every receiver and so over every stage."""

import copy
from collections import Counter

import pytest
import torch
from helpers import FASURA_PRESETS, as_set, found, frame_of, perturbed
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchfasura import Codebook, RayleighChannel, Receiver, Scheme, Transmitter, pure_torch
from torchfasura.effects import Adc, AntennaCorrelation, FrequencyOffset, PowerSpread, Rician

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


def onto_fake_cuda(module):
    for part in module.modules():
        for store in (part._parameters, part._buffers):
            for name, value in store.items():
                store[name] = torch.empty(value.shape, dtype=value.dtype, device="cuda")
    return module


@pytest.mark.parametrize("told", [(0.1, 5), ()], ids=["informed", "blind"])
def test_every_tensor_stays_on_a_fake_gpu(receiver, told):
    scheme = Scheme(12, 6, 40, 32, 1, 16, 4, pilots=receiver.codebook.scheme.pilots)
    receiver.codebook = Codebook(scheme)  # a short code: fake tensors are slow
    with FakeTensorMode(), torch.no_grad():
        codebook = onto_fake_cuda(receiver).codebook
        signals = Transmitter(codebook)(torch.zeros(2, 5, 12, device="cuda"))
        decoded = receiver(RayleighChannel(4, EFFECTS)(signals, 0.1), *told)
    assert {value.device.type for value in vars(decoded).values()} == {"cuda"}


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_on_a_real_gpu(receiver):
    frame = frame_of(receiver.codebook, 4, 10.0)
    decoded = receiver.cuda()(frame.received.cuda(), frame.noise_variance, 4)
    assert found(decoded) == as_set(frame.messages)


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.counts[operator.overloadpacket.__name__] += 1
        return operator(*args, **(kwargs or {}))


def test_calls_do_not_grow_with_the_batch_and_a_round_synchronises_twice(receiver):
    frame, counts = frame_of(receiver.codebook, 30, -1.0), {}
    for batch, rounds in [(2, 1), (2, 2), (6, 2)]:
        receiver.max_rounds, y = rounds, frame.received.repeat(batch, 1, 1)
        with pure_torch(), torch.no_grad(), Calls() as calls:
            receiver(y, frame.noise_variance, 30)
        counts[batch, rounds] = calls.counts
    assert counts[6, 2].total() <= counts[2, 2].total()
    assert (counts[2, 2] - counts[2, 1])["_local_scalar_dense"] == 2
    assert not counts[2, 2].keys() & {"nonzero", "masked_select", "unique", "_linalg_check_errors"}
