"""A channel code of the user's own, in every preset and in confidence."""

import warnings

import pytest
import torch
from helpers import FASURA_PRESETS, as_set, first_round, found, frame_of
from torch import nn

from scripts.ldpc import LdpcCodebook
from torchfasura import Codebook, InputError, Receiver, Scheme
from torchfasura.files import save_codebook
from torchfasura.learned import LearnedCodebook
from torchfasura.polar import ListDecoder, polar_transform
from torchfasura.receiver import save_checkpoint
from torchfasura.scheme import CustomCodebook, symbols_of
from torchfasura.stages import Candidates, PolarDecoder, Words

SCHEME = Scheme.named("small", message_bits=30)  # 20 + 12 bits, four times over


class Repetition(CustomCodebook):
    def encode(self, bits):
        return bits.repeat(1, 4)

    def decode(self, llrs):
        return llrs.unflatten(1, (4, -1)).sum(1) < 0


class ListedPolar(CustomCodebook):
    """The library's own code, through the contract."""

    def encode(self, bits):
        return self.code(bits[:, : self.scheme.payload_bits])

    def decode(self, llrs):
        paths = ListDecoder(self.code, 8).paths(llrs).codewords
        return polar_transform(paths)[..., self.code.information]


@pytest.fixture(scope="module")
def ldpc():
    return LdpcCodebook(Scheme.small())


@pytest.mark.parametrize("preset", ["paper", "best"])
@pytest.mark.parametrize("blind", [False, True])
def test_sionna_s_ldpc_code(ldpc, preset, blind, no_gradients):
    frame = frame_of(ldpc, 6, 6.0, 16)
    told = () if blind else (frame.noise_variance, 6)
    decoded = Receiver.preset(preset, ldpc)(frame.received, *told)
    assert found(decoded) == as_set(frame.messages)
    assert decoded.confidence[decoded.valid].min() > 0.9
    assert not torch.allclose(*(b.symbols(frame.messages) for b in (ldpc, Codebook(ldpc.scheme))))


def test_it_is_saved_with_its_receiver_but_is_no_table(ldpc, no_gradients):
    save_checkpoint(Receiver(ldpc), "ldpc.ckpt")
    frame = frame_of(ldpc, 4, 8.0, 16)
    assert found(Receiver.preset("ldpc.ckpt")(frame.received)) == as_set(frame.messages)
    with pytest.raises(InputError, match="save_checkpoint"):
        save_codebook(ldpc, "ldpc.npz")


@pytest.mark.parametrize("preset", FASURA_PRESETS)
def test_no_preset_decodes_a_polar_word(preset, monkeypatch, no_gradients):
    monkeypatch.delattr(ListDecoder, "decode")
    codebook = LearnedCodebook(Repetition(SCHEME))
    frame = frame_of(codebook, 4, 10.0, 16)
    assert found(Receiver.preset(preset, codebook)(frame.received)) == as_set(frame.messages)


def test_of_a_list_the_first_path_that_passes_is_taken():
    own, tables = ListedPolar(Scheme.small()), Codebook(Scheme.small())
    tables.frozen_table.zero_()
    messages, round = own.probe(), first_round(own, frame_of(own))
    llrs = (2 * (own.coding.signs(messages) + 1.4 * torch.randn(64, 128)) / 1.4**2)[None]
    valid = (torch.arange(64) % 8 > 0)[None]
    candidates = Candidates(own.indices_of(messages)[None], valid, valid.float())
    words = PolarDecoder()(round, candidates, llrs)
    ours = PolarDecoder(8)(first_round(tables, frame_of(tables)), candidates, llrs)
    assert 10 < words.passed.sum() == ours.passed.sum()
    assert torch.equal(words.messages[words.passed], ours.messages[ours.passed])


@pytest.mark.parametrize(
    ("method", "wrong", "said"),
    [
        ("decode", lambda self, llrs: Repetition.decode(self, -llrs), "-llrs"),
        ("decode", lambda self, llrs: llrs[:, :32], "only 0 and 1"),
        ("decode", lambda self, llrs: llrs[:, :20] < 0, "32 bits"),
        ("decode", lambda self, llrs: llrs[:1, :32] < 0, "was given 8 words"),
        ("encode", lambda self, bits: 1 - 2 * bits.repeat(1, 4), "only 0 and 1"),
    ],
)
def test_a_broken_code_is_refused(method, wrong, said):
    codebook = type("Broken", (Repetition,), {method: wrong})(SCHEME)
    with pytest.raises(InputError, match=f"Broken.{method}.*{said}"):
        Receiver(codebook)(frame_of(Repetition(SCHEME)).received, 0.01, 8)


class Uncoded(Codebook):
    """With no contract: a message's payload, over and over."""

    def symbols(self, messages):
        return symbols_of(1 - 2 * messages[..., 10:].float().tile(7)[..., :128])


class Signs(nn.Module):
    def forward(self, round, candidates, llrs):
        bits = (nn.functional.pad(llrs, (0, 12)).unflatten(-1, (7, 20)).sum(-2) < 0).byte()
        messages = round.codebook.messages_of(candidates.indices, bits)
        symbols = round.codebook.symbols(messages)
        return Words(messages, candidates.valid, symbols, symbols, llrs.abs().sum(-1))


def test_confidence_does_not_set_polar_words_against_those_of_overridden_symbols(monkeypatch):
    codebook = Uncoded(SCHEME)
    frame = frame_of(codebook, 3, 10.0, 16)
    # A polar word that is far likelier than any other.
    monkeypatch.setattr(
        "torchfasura.scheme.coding.Coding.likeliest", lambda _, i, llrs, w: 9 * llrs
    )
    with warnings.catch_warnings(action="error"):
        decoded = Receiver(codebook, decoder=Signs())(frame.received, frame.noise_variance, 3)
    assert found(decoded) == as_set(frame.messages)
    assert decoded.confidence.min() > 0.9
    with pytest.warns(UserWarning, match="Uncoded does not send polar codewords"):
        Receiver(codebook)(frame.received, frame.noise_variance, 3)
