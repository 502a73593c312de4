"""Schemes, seeded codebooks, and codebooks built from the caller's arrays."""

import numpy as np
import pytest
import torch
from helpers import SEED, as_set, decoded_set

from torchfasura import Codebook, InputError, RayleighChannel, Receiver, Scheme, Transmitter
from torchfasura.core.tensors import energy

CHECKSUMS = {
    "small": "2b887a8c656e514fba516296b96944e0a1579aff150d43e05919cdd0afaf2b61",
    "paper": "b7e7951613759837b397b347fa1167bf1bedb3fa0b20748ec8434ce18f291195",
    "pilot-based": "64d10944b4210d16924bbd873bd4a7c476449b3ca4face5a3fc9aff090dd735b",
    "tuned": "14f901bd86b4214fdaf153d2554703bf187ce9aa9d9273d277cca20fb19379ce",
}


@pytest.mark.parametrize("name", CHECKSUMS)
def test_seeded_codebooks_are_pinned_and_send_unit_energy(name):
    codebook = Codebook(Scheme.named(name, 100), seed=0)
    assert codebook.checksum() == CHECKSUMS[name]
    signals = Transmitter(codebook)(torch.randint(2, (2, 5, codebook.scheme.message_bits)))
    assert signals.shape == (2, 5, codebook.scheme.channel_uses)
    torch.testing.assert_close(energy(signals), torch.ones(2, 5))


def test_another_seed_gives_another_codebook_and_the_state_dict_is_empty(codebook):
    assert Codebook(Scheme.small(), seed=1).checksum() != codebook.checksum()
    assert not codebook.state_dict()


def test_the_number_of_users_changes_only_the_crc_of_the_papers_scheme():
    assert (Scheme.paper(100).crc_bits, Scheme.paper(101).crc_bits) == (12, 16)
    assert Scheme.paper(101) == Scheme.paper(800) == Scheme()


@pytest.mark.parametrize("users", [1, 100, 400, 1200])
def test_the_tuned_scheme_keeps_the_papers_message_and_frame_lengths(users):
    assert (Scheme.tuned(users).message_bits, Scheme.tuned(users).channel_uses) == (100, 3200)


def random_codebook_arrays(scheme):
    """Valid random keyword arguments for `Codebook.from_arrays`."""
    rng = np.random.default_rng(SEED + 1)

    def random_rows(row_energy, *shape):
        values = rng.normal(size=shape) + 1j * rng.normal(size=shape)
        return values * row_energy**0.5 / np.linalg.norm(values, axis=-1, keepdims=True)

    count = scheme.indices
    length = scheme.code_length
    return {
        "pilots": random_rows(scheme.pilot_energy, count, scheme.pilot_length),
        "spreading": random_rows(
            scheme.symbol_energy, count, scheme.symbols, scheme.spreading_length
        ),
        "frozen_values": rng.integers(2, size=(count, scheme.frozen_bits)),
        "interleavers": rng.permuted(np.tile(np.arange(length), (count, 1)), axis=1),
        "information_set": sorted(range(length), key=lambda i: (i.bit_count(), i))[-42:],
        "crc_polynomial": 0x1F13,
    }


def test_frames_of_a_codebook_built_from_arrays_are_decoded():
    arrays = random_codebook_arrays(Scheme.small())
    codebook = Codebook.from_arrays(Scheme.small(), **arrays)
    bits = torch.randint(2, (6, 40))
    signals = Transmitter(codebook)(bits)
    np.testing.assert_allclose(
        signals[:, :128], arrays["pilots"][codebook.indices_of(bits)], atol=1e-6
    )
    assert decoded_set(Receiver(codebook)(RayleighChannel(8)(signals, 0.01), 0.01, 6)) == as_set(
        bits
    )


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("pilots", np.transpose, "transpose"),
        ("pilots", lambda values: 10 * values, "energy"),
        ("spreading", lambda values: np.nan * values, "NaN"),
        ("interleavers", lambda values: values + 1, "from 0 to 127"),
        ("interleavers", np.zeros_like, "permutation"),
        ("crc_polynomial", lambda _: 0x80F, "leading term"),
    ],
)
def test_bad_codebook_arrays_are_refused_with_their_cause(name, change, cause):
    arrays = random_codebook_arrays(Scheme.small())
    with pytest.raises(InputError, match=cause):
        Codebook.from_arrays(Scheme.small(), **arrays | {name: change(arrays[name])})


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: Scheme(pilot_length=900), "channel_uses is 3200"),
        (lambda: Scheme(message_bits=600), "do not fit"),
        (lambda: Scheme(index_bits=40), "index_bits"),
        (lambda: Scheme.named("papr"), "did you mean 'paper'"),
        (lambda: Codebook(Scheme(100, 20, 32768, 32512, 1, 512)), "past the limit"),
        (lambda: Transmitter(Codebook(Scheme.small()))(torch.zeros(40, 3)), "transpose"),
    ],
)
def test_bad_sizes_are_refused_with_their_cause(action, cause):
    with pytest.raises(InputError, match=cause):
        action()


def test_a_codebook_shows_its_sizes_and_seed():
    assert repr(Codebook(Scheme.small(), 7)).startswith("Codebook(message_bits=40, index_bits=10")
    assert repr(Codebook(Scheme.small(), 7)).endswith("crc_bits=12, seed=7)")
