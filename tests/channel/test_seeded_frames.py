"""Seeded codebooks and frames do not depend on torch's default dtype."""

from dataclasses import asdict

import numpy as np
import pytest
import torch
from helpers import SEED, frame_of

from torchfasura import Codebook, RayleighChannel, ResourceGrid, Scheme, channel
from torchfasura.rivals import DftAmpDetector

ANTENNAS = 8
# The long prefixes space the symbols unevenly, so that their times are not whole numbers.
GRID = ResourceGrid(20, 16, empty_dc=True, long_prefix=11)
SCHEMES = {
    "QPSK pilots": Scheme.small(),
    "DFT pilots": DftAmpDetector.example_scheme,
    "coupled": Scheme.named("small", window=2, shares=(1, 3, 4)),
}
EFFECT_ARGUMENTS = {
    "Adc": {},
    "AntennaCorrelation": {"correlation": 0.6},
    "AntennaGains": {},
    "CellFree": {"points": 4},
    "ChannelsFromFile": {"path": "responses.npy", "axes": "usfa"},
    "FrequencyOffset": {},
    "Multipath": {"grid": GRID},
    "Offsets": {"grid": GRID},
    "PowerSpread": {},
    "ResponsesFromFile": {"path": "responses.npy"},
    "Rician": {},
    "Urban": {"grid": GRID},
}


def assert_same_under_both_default_dtypes(compute):
    """Check that `compute()` gives the same values and dtypes under float32 and float64."""
    expected = compute()
    torch.set_default_dtype(torch.float64)
    try:
        result = compute()
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(result, expected, atol=0, rtol=0)


@pytest.mark.parametrize("scheme", SCHEMES.values(), ids=SCHEMES)
def test_a_seeded_codebook_and_its_rayleigh_frame_do_not_depend_on_the_default_dtype(scheme):
    def checksum_and_frame():
        codebook = Codebook(scheme, seed=SEED)
        return list(bytes.fromhex(codebook.checksum())), asdict(frame_of(codebook))

    assert_same_under_both_default_dtypes(checksum_and_frame)


def test_a_poisson_frame_does_not_depend_on_the_default_dtype(codebook):
    def draw_poisson_frame():
        generator = torch.Generator().manual_seed(SEED)
        return asdict(channel.draw_frame(codebook, RayleighChannel(2), 20, 0.0, generator, True))

    assert_same_under_both_default_dtypes(draw_poisson_frame)


@pytest.mark.parametrize("name", EFFECT_ARGUMENTS)
def test_a_frame_with_a_channel_effect_does_not_depend_on_the_default_dtype(name):
    if name == "Urban":
        pytest.importorskip("sionna.phy")
    phases = np.random.default_rng(SEED).random((9, GRID.symbols, GRID.subcarriers, ANTENNAS))
    np.save("responses.npy", np.exp(2j * np.pi * phases))

    def draw_with_effect():
        effect = getattr(channel, name)(**EFFECT_ARGUMENTS[name])
        return asdict(frame_of(Codebook(Scheme.small()), 4, antennas=ANTENNAS, effects=[effect]))

    assert_same_under_both_default_dtypes(draw_with_effect)


def test_every_channel_effect_is_tried_under_both_default_dtypes():
    exports = {name: getattr(channel, name) for name in channel.__all__}
    classes = {name: value for name, value in exports.items() if isinstance(value, type)}
    effects = {name for name, kind in classes.items() if issubclass(kind, channel.Effect)}
    assert effects - {"Effect", "Fading"} == EFFECT_ARGUMENTS.keys()
