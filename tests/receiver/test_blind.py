"""Decoding when the receiver must estimate the noise variance or the number of users."""

import pytest
import torch
from helpers import (
    FASURA_PRESETS,
    as_set,
    decoded_set,
    frame_of,
    misses_and_false_alarms,
    send_over_rayleigh,
)

from torchfasura import Codebook, Receiver, Scheme


@pytest.mark.parametrize("preset", FASURA_PRESETS)
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_any_preset_decodes_blind_at_any_scale(codebook, preset, scale):
    frame = frame_of(codebook, 10, 3.0, antennas=16)
    decoded = Receiver.preset(preset, codebook)(scale * frame.received)
    assert decoded_set(decoded) == as_set(frame.messages)
    assert abs(int(decoded.users) - 10) <= 1
    assert float(decoded.noise_variance) == pytest.approx(scale**2 * frame.noise_variance, rel=0.1)


def test_either_the_noise_variance_or_the_number_of_users_may_be_left_out(codebook):
    frame = frame_of(codebook, 10, 3.0, antennas=16)
    receiver = Receiver(codebook)
    assert decoded_set(receiver(frame.received, users=10)) == as_set(frame.messages)
    assert decoded_set(receiver(frame.received, frame.noise_variance)) == as_set(frame.messages)


def test_each_user_s_snr_is_estimated(codebook):
    frame = frame_of(codebook, 1, 10.0, antennas=16)
    true = frame.channels.abs().square().mean() / frame.noise_variance / 320
    decoded = Receiver(codebook)(frame.received)
    assert float(decoded.snr_db[0]) == pytest.approx(10 * float(true.log10()), abs=0.3)


@pytest.mark.parametrize("preset", ["paper", "best"])
def test_noise_alone_gives_a_message_in_under_one_frame_in_a_hundred(codebook, preset):
    receiver = Receiver.preset(preset, codebook)
    batches = torch.randn(50, 10, 320, 8, dtype=torch.cfloat)
    assert sum(int(receiver(noise).valid.any(-1).sum()) for noise in batches) < 5


def test_users_and_noise_are_estimated_within_three_percent_at_full_size():
    codebook = Codebook(Scheme.paper(400))
    frame = frame_of(codebook, 400, -11.5, antennas=50)
    decoded = Receiver(codebook)(frame.received)
    assert len(decoded_set(decoded) & as_set(frame.messages)) >= 380
    assert int(decoded.users) == pytest.approx(400, rel=0.03)
    assert float(decoded.noise_variance) == pytest.approx(frame.noise_variance, rel=0.03)


@pytest.mark.parametrize("noise", [1e-3, 1e-6])
def test_the_snr_estimate_holds_at_very_low_noise(codebook, noise):
    decoded = Receiver(codebook)(
        send_over_rayleigh(codebook, torch.ones(1, 40), noise, 64), noise, 1
    )
    assert abs(decoded.snr_db + 10 * torch.tensor(320 * noise).log10()) < 3


def test_a_receiver_told_the_noise_finds_more_users_than_pilot_samples():
    codebook = Codebook(Scheme(40, 10, 208, 16, 3, 128, 12))
    bits = torch.randint(2, (4, 20, 40))
    decoded = Receiver.preset("best", codebook)(
        send_over_rayleigh(codebook, bits, 0.0025, 16), 0.0025
    )
    assert misses_and_false_alarms(decoded, bits)[0].sum() <= 40
