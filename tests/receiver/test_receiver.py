"""What every preset must decode, and which input a receiver must refuse."""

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
from torch import nn

from torchfasura import Codebook, InputError, Receiver, Scheme, pure_torch
from torchfasura.stages import EnergyDetector

every_preset = pytest.mark.parametrize("preset", FASURA_PRESETS)


@every_preset
@pytest.mark.parametrize(
    ("users", "antennas", "ebn0_db"),
    [(0, 8, 3), (1, 8, 3), (2, 1, 20), (10, 100, -5), (4, 32, 10), (20, 32, 20), (10, 8, 30)],
)
def test_all_messages_are_decoded_at_extreme_sizes_and_ebn0(
    codebook, preset, users, antennas, ebn0_db
):
    frame = frame_of(codebook, users, ebn0_db, antennas)
    decoded = Receiver.preset(preset, codebook)(frame.received, frame.noise_variance, users)
    assert decoded.messages.shape == (users, 40)
    assert decoded_set(decoded) == as_set(frame.messages)


@every_preset
def test_more_users_than_pilot_samples_can_be_decoded(preset):
    codebook = Codebook(Scheme(40, 10, 544, 32, 8, 128, 16, pilot_boost=6))
    # On so short a pilot, message passing now and then loses a whole frame.
    bits = torch.randint(2, (8, 40, 40))
    noise = codebook.scheme.noise_variance(10.0)
    with torch.no_grad():
        decoded = Receiver.preset(preset, codebook)(
            send_over_rayleigh(codebook, bits, noise, 64), noise, 40
        )
    assert (misses_and_false_alarms(decoded, bits)[0] <= 2).sum() >= 4


@every_preset
def test_two_users_on_one_index_are_both_decoded(codebook, preset):
    bits = torch.randint(2, (4, 40))
    bits[1, :10] = bits[0, :10]
    decoded = Receiver.preset(preset, codebook)(send_over_rayleigh(codebook, bits), 0.005, 4)
    assert decoded_set(decoded) == as_set(bits)


@every_preset
def test_one_message_sent_twice_is_returned_once(preset):
    # The receiver looks for a fourth message in noise, which a short CRC would now and then pass.
    codebook = Codebook(Scheme.named("small", crc_bits=24))
    bits = torch.randint(2, (4, 40))
    bits[1] = bits[0]
    decoded = Receiver.preset(preset, codebook)(send_over_rayleigh(codebook, bits), 0.005, 4)
    assert (decoded_set(decoded), int(decoded.valid.sum())) == (as_set(bits), 3)


@every_preset
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_a_noiseless_frame_is_decoded_in_its_own_precision(codebook, preset, dtype):
    bits = torch.randint(2, (8, 40))
    decoded = Receiver.preset(preset, codebook)(
        send_over_rayleigh(codebook, bits, 0.0).to(dtype), 0.0, 8
    )
    assert (decoded_set(decoded), decoded.channels.dtype) == (as_set(bits), dtype)


@every_preset
def test_silence_gives_no_message(codebook, preset):
    receiver = Receiver.preset(preset, codebook)
    silence = torch.zeros(320, 8, dtype=torch.cfloat)
    for told in [(0.1, 10), (0.0, 10), ()]:
        assert not receiver(silence, *told).valid.any()


def test_noise_alone_passes_no_more_often_than_the_crc_allows(codebook):
    noise = 0.1**0.5 * torch.randn(100, 320, 8, dtype=torch.cfloat)
    receiver = Receiver.preset("paper-no-nopice", codebook, max_rounds=1)
    expected = 100 * 10 * 64 / 2**12
    assert receiver(noise, 0.1, 10).valid.sum() < expected + 3 * expected**0.5


@every_preset
def test_a_batch_decodes_as_its_frames_do_alone(codebook, preset):
    counts = [0, 3, 18, 25]
    frames = [frame_of(codebook, k, k / 8 - 3, number=k) for k in counts]
    y = torch.stack([frame.received for frame in frames]).cdouble().view(2, 2, 320, 8)
    noise = torch.tensor([frame.noise_variance for frame in frames], dtype=torch.float64)
    receiver = Receiver.preset(preset, codebook)
    together = receiver(y, noise.view(2, 2), torch.tensor(counts).view(2, 2))
    rows = zip(together.messages.flatten(0, 1), together.valid.flatten(0, 1), strict=True)
    for frame, (messages, valid) in zip(frames, rows, strict=True):
        alone = receiver(frame.received.cdouble(), frame.noise_variance, len(frame.messages))
        assert as_set(messages[valid]) == decoded_set(alone)


@every_preset
def test_pure_torch_decodes_what_the_kernels_do(codebook, preset):
    frame = frame_of(codebook, 20, 1.0)
    receiver = Receiver.preset(preset, codebook)
    with pure_torch():
        plain = receiver(frame.received, frame.noise_variance, 20)
    assert decoded_set(plain) == decoded_set(receiver(frame.received, frame.noise_variance, 20))
    assert len(decoded_set(plain) & as_set(frame.messages)) >= 18


@pytest.mark.parametrize(("preset", "ebn0_db"), [("paper", -12.0), ("best", -13.0)])
def test_a_full_size_frame_is_decoded_near_the_threshold(preset, ebn0_db):
    codebook = Codebook(Scheme.paper(users=100), seed=0)
    frame = frame_of(codebook, 100, ebn0_db, antennas=50)
    with torch.no_grad():
        decoded = Receiver.preset(preset, codebook)(frame.received, frame.noise_variance, users=100)
    assert len(decoded_set(decoded) & as_set(frame.messages)) >= 95


def test_the_pilot_based_receiver_decodes_more_users_with_cancellation():
    codebook = Codebook(Scheme(40, 10, 384, 128, 1, 512, 16, pilots="dft"))
    frame = frame_of(codebook, 36, 6.0)
    decoded_counts = []
    for preset in ("pilot-based-single-pass", "pilot-based"):
        decoded = Receiver.preset(preset, codebook)(frame.received, frame.noise_variance, 36)
        decoded_counts.append(len(decoded_set(decoded) & as_set(frame.messages)))
    assert 0 < decoded_counts[0] < decoded_counts[1] == 36


def test_a_slot_takes_any_module(codebook):
    class FewAtATime(nn.Module):
        def forward(self, round):
            return EnergyDetector()(round).best(round.remaining.clamp_max(2), 2)

    frame = frame_of(codebook, 6, 10.0)
    decoded = Receiver(codebook, detector=FewAtATime())(frame.received, frame.noise_variance, 6)
    assert decoded.rounds.tolist() == [1, 1, 2, 2, 3, 3]


Y = torch.ones(320, 8, dtype=torch.cfloat)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((Y.mT, 0.1, 3), "axis -2 .* transpose"),
        ((Y[:, 0], 0.1, 3), "one antenna"),
        ((Y.real, 0.1, 3), "must be complex"),
        ((Y.tolist(), 0.1, 3), "must be a tensor"),
        ((Y * torch.nan, 0.1, 3), "NaN"),
        ((Y * torch.inf, 0.1, 3), "infinity"),
        ((Y * 1e30, 0.1, 3), "scale y"),
        ((Y[:, :1].expand(320, 5000), 0.1, 3), "1 to 1024 antennas"),
        ((Y, -0.1, 3), "not negative"),
        ((Y, float("nan"), 3), "finite"),
        ((Y, torch.ones(3), 3), "one for each frame"),
        ((Y, 0.1, 2.5), "whole number"),
        ((Y, 0.1, 10**9), "0 to 4096"),
    ],
)
def test_bad_input_is_named_in_one_line(codebook, arguments, words):
    with pytest.raises(InputError, match=words) as error:
        Receiver(codebook)(*arguments)
    assert "\n" not in str(error.value)


def test_an_unknown_preset_suggests_the_nearest(codebook):
    with pytest.raises(InputError, match="did you mean 'unfolded'"):
        Receiver.preset("unfold", codebook)
