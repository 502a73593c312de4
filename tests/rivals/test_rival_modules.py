"""What all rival modules share: their `repr`, empty batches, and torch's global settings."""

import pytest
import torch
from helpers import as_set, decoded_set, frame_of

from torchfasura.rivals import (
    Bch,
    CubeSplit,
    CubeSplitDemapper,
    Decomposition,
    DftAmpDetector,
    OrthogonalPilots,
    TensorBased,
    TensorModulator,
)

USERS, ANTENNAS = 3, 16
SMALL_SYSTEMS = {
    "tensor-based": lambda: TensorBased((20, 16), (30, 24)),
    "orthogonal-pilots": lambda: OrthogonalPilots(40, 2, 5, 256, list_size=8),
}
for_each_system = pytest.mark.parametrize("build", SMALL_SYSTEMS.values(), ids=SMALL_SYSTEMS)


def send_and_decode(system):
    """Draw a seeded frame that is easy to decode, and return it with the decoded messages."""
    frame = frame_of(system, USERS, 15.0, ANTENNAS)
    return frame, system(frame.received[None], frame.noise_variance, torch.tensor([USERS]))


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (DftAmpDetector, {"iterations": 3}),
        (Bch, {"message_bits": 40}),
        (CubeSplit, {"length": 8, "bits": 9}),
        (Decomposition, {"iterations": 5, "momentum": 0.5}),
        (TensorModulator, {"lengths": (20, 16), "bits": (30, 24)}),
        (TensorBased, {"lengths": (20, 16), "bits": (30, 24), "ridge": 2.0, "max_rounds": 4}),
        (
            OrthogonalPilots,
            {
                "message_bits": 40,
                "slots": 2,
                "row_bits": 5,
                "code_length": 256,
                "pilot_power": 0.5,
                "list_size": 8,
            },
        ),
    ],
)
def test_the_repr_of_a_rival_module_shows_its_constructors_arguments(kind, arguments):
    expected = ", ".join(f"{name}={value}" for name, value in arguments.items())
    assert expected in repr(kind(**arguments))


def test_the_repr_of_a_demapper_shows_its_constellation():
    assert "CubeSplit(length=8, bits=9)" in repr(CubeSplitDemapper(CubeSplit(8, 9)))


@for_each_system
def test_a_system_sends_and_decodes_the_same_when_the_default_dtype_is_float64(build):
    expected_frame, expected = send_and_decode(build())
    torch.set_default_dtype(torch.float64)
    try:
        frame, decoded = send_and_decode(build())
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(frame.received, expected_frame.received, atol=0, rtol=0)
    torch.testing.assert_close(decoded, expected, atol=0, rtol=0)
    assert decoded_set(decoded) == as_set(frame.messages)


@for_each_system
@pytest.mark.parametrize("users", [USERS, torch.zeros(0, dtype=torch.int64)])
def test_a_system_returns_an_empty_result_for_a_batch_of_no_frames(build, users):
    system = build()
    y = torch.zeros(0, system.channel_uses, ANTENNAS, dtype=torch.complex64)
    messages, valid = system(y, 0.1, users)
    assert (messages.shape, messages.dtype) == ((0, 0, system.message_bits), torch.uint8)
    assert (valid.shape, valid.dtype) == ((0, 0), torch.bool)


@for_each_system
def test_a_system_decodes_without_tf32_and_restores_the_callers_setting(build, monkeypatch):
    system = build()
    decode = system.decode
    precisions = []

    def record_precision_and_decode(*arguments):
        precisions.append(torch.get_float32_matmul_precision())
        return decode(*arguments)

    monkeypatch.setattr(system, "decode", record_precision_and_decode)
    torch.set_float32_matmul_precision("high")
    try:
        frame, decoded = send_and_decode(system)
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert precisions == ["highest"]
    assert decoded_set(decoded) == as_set(frame.messages)
