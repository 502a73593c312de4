"""Confidence keeps false messages out, and a strong signal does not cost true messages."""

import numpy as np
import pytest
import torch
from helpers import FASURA_PRESETS, misses_and_false_alarms, send_over_rayleigh

from torchfasura import Codebook, Receiver, Scheme
from torchfasura.core.tensors import equal_rows
from torchfasura.files import save_codebook
from torchfasura.receiver import trace_stages

pytestmark = pytest.mark.usefixtures("no_gradients")


def with_another_crc(codebook):
    """Return a codebook with the same tables, but another CRC polynomial."""
    indices = torch.arange(codebook.scheme.indices)
    tables = codebook.pilots, codebook.spreading, codebook.frozen_values, codebook.interleavers
    return Codebook.from_arrays(
        codebook.scheme, *(t(indices) for t in tables), crc_polynomial=0x1F13
    )


@pytest.mark.parametrize("preset", FASURA_PRESETS)
def test_blind_receivers_return_almost_no_false_messages(codebook, preset):
    receiver = Receiver.preset(preset, codebook)
    frames_with_false_messages = 0
    missed = 0
    for users, noise in [(1, 0.04), (5, 0.0025), (5, 0.0)]:
        bits = torch.randint(2, (20, users, 40))
        misses, false = misses_and_false_alarms(
            receiver(send_over_rayleigh(codebook, bits, noise, 16)), bits
        )
        frames_with_false_messages = frames_with_false_messages + int(false.count_nonzero())
        missed = missed + int(misses.sum())
    assert frames_with_false_messages <= 1
    assert missed <= 2


def test_false_messages_get_a_low_confidence_and_sent_messages_a_high_one(codebook):
    bits = torch.randint(2, (100, 1, 40))
    decoded = Receiver(codebook, min_confidence=0)(send_over_rayleigh(codebook, bits, 0.04, 16))
    sent = equal_rows(decoded.messages, bits).any(-1)
    assert (decoded.valid & ~sent).sum() >= 5
    assert decoded.confidence[decoded.valid & ~sent].median() < 0.01
    assert decoded.confidence[sent].min() > 0.999
    assert not decoded.confidence[~decoded.valid].any()


def test_confidence_tells_right_from_wrong_below_the_threshold(codebook):
    bits = torch.randint(2, (100, 16, 40))
    decoded = Receiver(codebook)(send_over_rayleigh(codebook, bits, 0.06), 0.06, 16)
    sent = equal_rows(decoded.messages, bits).any(-1)[decoded.valid].float()
    confidence = decoded.confidence[decoded.valid]
    assert (confidence < 0.5).sum() >= 5  # The baseline returns these all the same.
    assert sent[confidence < 0.5].mean() < 0.5
    assert sent[confidence > 0.99].mean() > 0.99


@pytest.mark.parametrize("preset", ["unfolded", "best", "robust"])
@pytest.mark.parametrize(("users", "antennas"), [(16, 8), (4, 2)])
def test_few_users_are_missed_at_a_very_high_ebn0(codebook, preset, users, antennas):
    bits = torch.randint(2, (320 // users, users, 40))
    noise = codebook.scheme.noise_variance(40)
    bits[:, 1, :10] = bits[:, 0, :10]  # Two users on one index are the likeliest to be lost.
    y = send_over_rayleigh(codebook, bits, noise, antennas)
    misses, _ = misses_and_false_alarms(Receiver.preset(preset, codebook)(y, noise, users), bits)
    assert misses.count_nonzero() <= len(bits) / 4


@pytest.mark.parametrize(("preset", "told"), [("best", True), ("robust", True), ("paper", False)])
def test_another_crc_polynomial_gives_next_to_no_message(codebook, preset, told):
    bits = torch.randint(2, (10, 16, 40))
    receiver = Receiver.preset(preset, with_another_crc(codebook))
    arguments = (0.02, 16) if told else ()
    decoded = receiver(send_over_rayleigh(codebook, bits, 0.02), *arguments)
    assert decoded.valid.sum() <= 10  # Of the 160, over half pass the CRC with the long list.


def test_decode_names_the_codebook_whose_crc_is_wrong(command):
    codebook = Codebook(Scheme.small())
    save_codebook(with_another_crc(codebook), "book.npz")
    np.save("y.npy", send_over_rayleigh(codebook, torch.randint(2, (16, 40)), 0.02).numpy())
    command("decode", "y.npy", "--codebook", "book.npz", "--receiver", "best")
    assert "CRC polynomial (0x1f13)" in command.errors
    np.save("y.npy", torch.randn(320, 8, dtype=torch.cfloat).numpy())
    command("decode", "y.npy", "--codebook", "book.npz", "--receiver", "best")
    assert "nothing decoded with book.npz" in command.errors


@pytest.mark.parametrize("preset", ["unfolded", "neural"])
def test_message_passing_stays_stable_on_one_user_without_noise(codebook, preset):
    y = send_over_rayleigh(codebook, torch.randint(2, (10, 1, 40)), 0.0, 50)
    receiver = Receiver.preset(preset, codebook)
    with trace_stages(receiver) as trace:
        receiver(y)
    first = next(call.output for call in trace.calls if call.slot == "refiner")
    assert ((first.candidates.scores > 0) & first.candidates.valid).sum() <= 15
