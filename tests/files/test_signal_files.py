"""Messages, waveforms and codebooks on disk."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import SEED
from numpy_transmitter import transmit
from scipy.io import loadmat, savemat

from torchfasura import Codebook, Scheme, Transmitter
from torchfasura.files import load_codebook, save_codebook
from torchfasura.files.arrays import open_arrays

BITS = np.random.default_rng(SEED).integers(2, size=(5, 40))
LINES = ["".join(map(str, row)) for row in BITS]
HEX = [f"{int(line, 2):010x}" for line in LINES]
ENCODE = ["encode", "--scheme", "small", "--output"]


@pytest.fixture
def waveforms(codebook):
    """The signals of `BITS`, which `encode` must write."""
    return Transmitter(codebook)(torch.from_numpy(BITS)).numpy()


@pytest.mark.parametrize(
    "content",
    [
        "\n".join(LINES).encode(),
        "\n".join(HEX).encode("utf-8-sig"),
        "\r\n\r\n".join(f" 0X{word.upper()} " for word in HEX).encode("utf-16"),
        "\r".join(["# sent", *(",".join(line) for line in LINES)]).encode("utf-16-be"),
        "\n".join(["# envoyé", *HEX]).encode("cp1252"),
    ],
    ids=["bits", "bom", "utf-16", "commas", "cp1252"],
)
def test_encode_reads_bits_or_hex_in_any_common_text_encoding(command, waveforms, content):
    Path("SENT.TXT").write_bytes(content)
    command(*ENCODE, "x.npy", "SENT.TXT")
    assert (np.load("x.npy") == waveforms).all()


@pytest.mark.parametrize("output", ["x.npy", "x.npz", "x.MAT", "x.sigmf-meta"])
def test_encode_writes_an_array_of_messages_to_every_format_and_never_overwrites(
    command, refusal, waveforms, output
):
    savemat("sent.mat", {"bits": BITS.T.astype(float)})
    command(*ENCODE, output, "sent.mat")
    with open_arrays(output) as arrays:
        stored = next(array for array in arrays.values() if array.is_complex).whole()
    assert ((stored.T if "sigmf" in output else stored) == waveforms).all()
    assert "--overwrite" in refusal(*ENCODE, output, "sent.mat")


@pytest.mark.parametrize(
    ("text", "cause"),
    [(f"{HEX[0]}\nabc", "line 2"), ("0x1" + HEX[0], "below 2^40"), ("\n", "must hold 1 to")],
)
def test_encode_refuses_bad_messages_with_the_reason(refusal, text, cause):
    Path("sent.txt").write_text(text)
    assert cause in refusal(*ENCODE, "x.npy", "sent.txt")
    assert not Path("x.npy").exists()


@pytest.mark.parametrize(("name", "load"), [("book.npz", np.load), ("book.mat", loadmat)])
@pytest.mark.parametrize("changes", [{}, {"precoder": 0b1011011, "pilot_boost": 1.3}])
def test_a_numpy_transmitter_needs_only_the_exported_file(command, name, load, changes):
    command("codebook", "export", name, "--scheme", {"name": "small", **changes})
    book = dict(load(name))
    signals = np.stack([transmit(book, bits) for bits in BITS])
    ours = Transmitter(Codebook(Scheme.named("small", **changes)))(torch.from_numpy(BITS))
    np.testing.assert_allclose(signals, ours, atol=1e-6)
    channels = np.random.default_rng(SEED + 1).normal(size=(5, 16, 2)) @ [1, 1j]
    np.save("y.npy", signals.T @ channels)
    rows = command("decode", "y.npy", "--codebook", name, "--format", "csv").splitlines()[1:]
    assert {row.split(",")[1] for row in rows} == {f"0x{word}" for word in HEX}


@pytest.mark.parametrize("name", ["book.npz", "book.mat"])
@pytest.mark.parametrize("pilots", ["qpsk", "dft"])
def test_a_saved_and_loaded_codebook_sends_the_same_signals(name, pilots):
    codebook = Codebook(Scheme(40, 10, 192, 128, 1, 128, 12, pilots=pilots), seed=3)
    save_codebook(codebook, name)
    loaded = load_codebook(name)
    bits = torch.from_numpy(BITS)
    assert loaded.scheme == codebook.scheme
    torch.testing.assert_close(Transmitter(codebook)(bits), Transmitter(loaded)(bits))


def test_a_file_that_is_no_codebook_is_refused(refusal):
    np.savez("other.npz", values=np.ones(3))
    assert "not a codebook" in refusal("simulate", "--codebook", "other.npz")
