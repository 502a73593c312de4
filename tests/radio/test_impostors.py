"""Words that were fitted to interference are told from those that were sent."""

import torch
from air import BOOK, air
from helpers import SEED
from hypothesis import given
from hypothesis import strategies as st

from torchfasura import Receiver
from torchfasura.channel import AntennaCorrelation
from torchfasura.files import Recording
from torchfasura.radio import decode_recording
from torchfasura.radio.diagnostics.interference import impostors


def gaussian(*shape):
    return torch.randn(shape, dtype=torch.cfloat)


@given(st.integers(0, 12), st.integers(12, 64), st.integers(1, 3), st.floats(0, 20))
def test_only_words_that_nobody_sent_are_impostors(users, antennas, directions, level_db):
    torch.manual_seed(SEED + users)
    sent, idle = (BOOK.transmit(torch.randint(2, (count, 40))) for count in (users, 2000))
    jamming = (
        0.1 * 10 ** (level_db / 20) * gaussian(320, directions) @ gaussian(directions, antennas)
    )
    y = sent.T @ gaussian(users, antennas) + 0.03 * gaussian(320, antennas) + jamming
    fitted = idle[(idle.conj() @ y).norm(dim=-1).topk(20).indices]
    found = impostors(y * torch.logspace(0, 1, antennas), torch.cat([sent, fitted]), 40)
    assert found.tolist() == [False] * users + [True] * 20


def test_weak_users_in_noise_are_left_to_their_confidence():
    sent = BOOK.transmit(torch.randint(2, (10, 40)))
    assert not impostors(sent.T @ gaussian(10, 16) + gaussian(320, 16), sent, 40).any()


@given(st.integers(100, 180), st.integers(0, 10), st.integers(16, 32))
def test_users_who_are_not_decoded_do_not_make_the_others_impostors(users, left, antennas):
    torch.manual_seed(SEED + users)
    sent = BOOK.transmit(torch.randint(2, (users, 40)))
    channels = AntennaCorrelation(0.9).on_channels(gaussian(users, antennas), None)
    y = sent.T @ channels + 0.01 * gaussian(320, antennas)
    assert not impostors(y, sent[left:], 40).any()


def test_long_messages_and_more_words_than_samples_are_not_doubted():
    sent = BOOK.transmit(torch.randint(2, (400, 40)))
    y = sent[:5].T @ gaussian(5, 16) + 0.01 * gaussian(320, 1) @ gaussian(1, 16)
    y += 1e-3 * gaussian(320, 16)
    assert not impostors(y, sent[:5], 2000).any()
    assert not impostors(y, sent, 40).any()


class Gullible(Receiver):
    def forward(self, *arguments):
        decoded = super().forward(*arguments)
        decoded.messages[:, 0] = torch.randint(2, (40,))
        return decoded


def test_decoding_withholds_them_and_says_so():
    samples, _, (sent,) = air([0], None, ebn0_db=15.0)
    recording = Recording.of(samples + 0.03 * gaussian(320, 1) @ gaussian(1, 16), 320)
    (frame,) = decode_recording(Gullible(BOOK), recording)
    assert set() < {row["message"] for row in frame.rows()} <= sent
    assert "1 more withheld" in frame.complaint
