"""Words that were fitted to interference are told from those that were sent."""

import torch
from air import CODEBOOK, simulate_capture
from helpers import SEED
from hypothesis import given
from hypothesis import strategies as st

from torchfasura import Receiver
from torchfasura.channel import AntennaCorrelation
from torchfasura.files import Recording
from torchfasura.radio import decode_recording
from torchfasura.radio.diagnostics.interference import find_false_messages


def complex_gaussian(*shape):
    return torch.randn(shape, dtype=torch.cfloat)


@given(st.integers(0, 12), st.integers(12, 64), st.integers(1, 3), st.floats(0, 20))
def test_only_words_fitted_to_interference_are_marked_as_false(
    users, antennas, directions, power_db
):
    torch.manual_seed(SEED + users)
    sent, idle = (CODEBOOK.transmit(torch.randint(2, (count, 40))) for count in (users, 2000))
    jamming = (
        0.1
        * 10 ** (power_db / 20)
        * complex_gaussian(320, directions)
        @ complex_gaussian(directions, antennas)
    )
    y = (
        sent.T @ complex_gaussian(users, antennas)
        + 0.03 * complex_gaussian(320, antennas)
        + jamming
    )
    fitted = idle[(idle.conj() @ y).norm(dim=-1).topk(20).indices]
    is_false = find_false_messages(
        y * torch.logspace(0, 1, antennas), torch.cat([sent, fitted]), 40
    )
    assert is_false.tolist() == [False] * users + [True] * 20


def test_weak_users_in_white_noise_are_not_marked_as_false():
    sent = CODEBOOK.transmit(torch.randint(2, (10, 40)))
    assert not find_false_messages(
        sent.T @ complex_gaussian(10, 16) + complex_gaussian(320, 16), sent, 40
    ).any()


@given(st.integers(100, 180), st.integers(0, 10), st.integers(16, 32))
def test_undecoded_users_do_not_get_the_decoded_users_marked_as_false(users, undecoded, antennas):
    torch.manual_seed(SEED + users)
    sent = CODEBOOK.transmit(torch.randint(2, (users, 40)))
    channels = AntennaCorrelation(0.9).on_channels(complex_gaussian(users, antennas), None)
    y = sent.T @ channels + 0.01 * complex_gaussian(320, antennas)
    assert not find_false_messages(y, sent[undecoded:], 40).any()


def test_nothing_is_marked_for_very_long_messages_or_more_words_than_samples():
    sent = CODEBOOK.transmit(torch.randint(2, (400, 40)))
    y = sent[:5].T @ complex_gaussian(5, 16) + 0.01 * complex_gaussian(320, 1) @ complex_gaussian(
        1, 16
    )
    y += 1e-3 * complex_gaussian(320, 16)
    assert not find_false_messages(y, sent[:5], 2000).any()
    assert not find_false_messages(y, sent, 40).any()


class ReceiverWithFalseMessage(Receiver):
    """Replaces the first decoded message of each frame by random bits."""

    def forward(self, *arguments):
        decoded = super().forward(*arguments)
        decoded.messages[:, 0] = torch.randint(2, (40,))
        return decoded


def test_decoding_withholds_a_false_message_and_says_so():
    samples, _, (sent,) = simulate_capture([0], None, ebn0_db=15.0)
    recording = Recording.of(
        samples + 0.03 * complex_gaussian(320, 1) @ complex_gaussian(1, 16), 320
    )
    (frame,) = decode_recording(ReceiverWithFalseMessage(CODEBOOK), recording)
    assert set() < {row["message"] for row in frame.rows()} <= sent
    assert "1 more withheld" in frame.complaint
