"""A transmitter with the conventions of the FASURA authors' program, and the manual's recipe."""

import re
from functools import reduce

import numpy as np
import pytest
import torch
from helpers import ROOT, SEED, as_set, decoded_set

from torchfasura import Codebook, InputError, Receiver, Scheme, Transmitter, pure_torch
from torchfasura.files import load_codebook, save_codebook
from torchfasura.files.writing import scheme_arrays, write_arrays
from torchfasura.polar import polarization_weight

J = 1024
PILOT = 128
CHIPS = 3
LENGTH = 128
PAYLOAD = 30


def draw_authors_tables(rng):
    """Draw tables in the authors' layout: one column for each index, and samples of unit power."""
    spreading = rng.normal(size=(LENGTH // 2, CHIPS, J, 2)) @ [1, 1j]
    spreading *= CHIPS**0.5 / np.linalg.norm(spreading, axis=1, keepdims=True)
    return {
        "P": rng.choice([-1, 1], (PILOT, J, 2)) @ [1, 1j] / 2**0.5,
        "A": spreading.reshape(-1, J),
        "frozen": rng.integers(2, size=(LENGTH - PAYLOAD - 12, J)),
        "interleaver": rng.permuted(np.tile(np.arange(LENGTH)[:, None], J), axis=0),
        "order": np.array(polarization_weight(LENGTH)),
    }


def authors_signal(bits, P, A, frozen, interleaver, order):
    """The signal `[n]` that the authors' program sends for one message."""
    j = int("".join(map(str, bits[:10])), 2)
    payload = bits[10:]
    remainder = int("".join(map(str, payload)), 2) << 11
    while remainder >> 11:
        remainder ^= 0xA4F << remainder.bit_length() - 12
    u = np.zeros(LENGTH, int)
    u[order] = [*frozen[:, j], *payload, *map(int, f"{remainder:012b}")]
    sent = (u @ reduce(np.kron, [[[1, 0], [1, 1]]] * 7) % 2)[interleaver[:, j]]
    symbols = (1 - 2 * sent[: LENGTH // 2] + 1j * (1 - 2 * sent[LENGTH // 2 :])) / 2**0.5
    return np.concatenate([P[:, j], A[:, j] * symbols.repeat(CHIPS)])


@pytest.fixture
def authors_example():
    """The codebook that the manual's recipe builds, some messages, and the authors' signals."""
    rng = np.random.default_rng(SEED)
    names = {}
    tables = draw_authors_tables(rng)
    bits = rng.integers(2, size=(6, 40))
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/files.md").read_text(), re.S)[1], names)
    codebook = names["their_codebook"](Scheme.named("small", crc_bits=11), **tables)
    return codebook, torch.from_numpy(bits), np.stack([authors_signal(b, **tables) for b in bits])


@pytest.mark.parametrize("pure", [False, True])
def test_the_manuals_recipe_decodes_frames_of_the_authors_transmitter(authors_example, pure):
    codebook, bits, signals = authors_example
    np.testing.assert_allclose(Transmitter(codebook)(bits) * 320**0.5, signals, atol=1e-5)
    y = torch.from_numpy(signals.T) @ torch.randn(6, 16, dtype=torch.cdouble)
    with pure_torch(pure):
        assert decoded_set(Receiver(codebook)(y + torch.randn_like(y))) == as_set(bits)


@pytest.mark.parametrize("name", ["book.npz", "book.mat"])
def test_a_codebook_file_keeps_the_order_of_the_information_set(authors_example, name):
    codebook, bits, _ = authors_example
    save_codebook(codebook, name)
    torch.testing.assert_close(Transmitter(load_codebook(name))(bits), Transmitter(codebook)(bits))


def test_a_file_may_give_the_frozen_positions_in_any_order(codebook):
    save_codebook(codebook, "ours.npz")
    arrays = dict(np.load("ours.npz"))
    bits = torch.randint(2, (5, 40))
    assert arrays["format_version"] == 1
    arrays["frozen_set"] = np.setdiff1d(np.arange(128), arrays["information_set"])[::-1]
    arrays["frozen_values"] = arrays["frozen_values"][:, ::-1]
    write_arrays("theirs.mat", arrays | scheme_arrays(codebook))
    torch.testing.assert_close(
        *(Transmitter(b)(bits) for b in (codebook, load_codebook("theirs.mat")))
    )


def test_a_whole_reliability_order_is_filled_in_rising_position_and_says_so(codebook):
    tables = codebook.scheme, codebook.pilots, codebook.spreading(torch.arange(1))
    with pytest.warns(UserWarning, match="filled in rising position"):
        other = Codebook.from_arrays(*tables, information_set=polarization_weight(128))
    assert other.code.information_set == codebook.code.information_set
    with pytest.raises(InputError, match="frozen_set must list each of the 86"):
        Codebook.from_arrays(*tables, frozen_set=range(86))
