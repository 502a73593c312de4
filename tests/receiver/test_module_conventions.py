"""Every preset, and so every stage, can be converted, saved and moved like any `nn.Module`."""

import copy

import pytest
import torch
from helpers import FASURA_PRESETS, as_set, decoded_set, frame_of, perturb_parameters

from torchfasura import Codebook, Receiver, Scheme, Transmitter


@pytest.fixture(params=[*FASURA_PRESETS, "pilot-based"])
def receiver(request, codebook):
    """Each preset in turn, on a small codebook and limited to two rounds."""
    if request.param == "pilot-based":
        codebook = Codebook(Scheme(40, 10, 320, 192, 1, 256, 12, pilots="dft"))
    return Receiver.preset(request.param, codebook, max_rounds=2)


@pytest.mark.parametrize(
    "convert",
    [lambda m: m.double(), lambda m: m.to(torch.float64), lambda m: m.half().float()],
    ids=["double", "to", "half"],
)
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_dtype_conversions_keep_the_codebook_and_the_result(receiver, convert, dtype):
    frame = frame_of(receiver.codebook, 4, 10.0)
    checksum = receiver.codebook.checksum()
    decoded = convert(receiver)(frame.received.to(dtype), frame.noise_variance, 4)
    assert (decoded_set(decoded), receiver.codebook.checksum()) == (
        as_set(frame.messages),
        checksum,
    )


def test_a_double_transmitter_sends_complex128(codebook):
    assert Transmitter(codebook).double()(torch.zeros(1, 40)).dtype == torch.complex128


def test_a_saved_and_loaded_state_dict_gives_the_same_result(receiver):
    frame = frame_of(receiver.codebook, 12, 0.0)
    other = perturb_parameters(copy.deepcopy(receiver))
    torch.save(receiver.state_dict(), "state.pt")
    other.load_state_dict(torch.load("state.pt", weights_only=True))
    first, second = (r(frame.received, frame.noise_variance, 12) for r in (receiver, other))
    assert torch.equal(first.channels, second.channels)
    assert not any(v.is_complex() for v in (*receiver.parameters(), *receiver.buffers()))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_a_receiver_decodes_on_a_real_gpu(receiver):
    frame = frame_of(receiver.codebook, 4, 10.0)
    decoded = receiver.cuda()(frame.received.cuda(), frame.noise_variance, 4)
    assert decoded_set(decoded) == as_set(frame.messages)
