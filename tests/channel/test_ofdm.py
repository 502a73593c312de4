"""The grid and its effects, against plain arithmetic in the time domain and against Sionna."""

import hashlib
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchfasura import InputError, RayleighChannel, ResourceGrid
from torchfasura.channel import Multipath, Offsets, PowerSpread, ResponsesFromFile, Rician, Urban
from torchfasura.channel.grid_effects import delay_response, shift_response

GRID = ResourceGrid(8, 10, fft_size=32, prefix=8)


def random_signals(users, grid=GRID):
    """Gaussian signals `[users, n]` that fill the grid."""
    return torch.randn(users, grid.subcarriers * grid.symbols, dtype=torch.cdouble)


def seeded_generator(seed=0):
    return torch.Generator().manual_seed(seed)


def simulate_path_in_time(signal, seconds, hertz):
    """Delay and shift each subcarrier's tone in the time domain, and demodulate the sum."""
    cells = signal[GRID.cells.argsort()].view(GRID.symbols, -1)
    size = GRID.fft_size + GRID.prefix
    times = torch.arange(GRID.waveform_length, dtype=torch.float64) / GRID.sample_rate
    position = (times - seconds) * GRID.sample_rate
    symbol = (position // size).long().clamp(0, GRID.symbols - 1)
    within = (position - symbol * size - GRID.prefix) / GRID.fft_size
    tones = torch.arange(GRID.subcarriers) - GRID.subcarriers // 2
    wave = (cells[symbol] * torch.exp(2j * math.pi * within[:, None] * tones)).sum(-1)
    # The effects put no phase in the middle of the grid.
    phase = hertz * (times - GRID.duration_s / 2) - seconds * GRID.spacing_hz / 2
    wave = wave * torch.exp(2j * math.pi * phase) / GRID.fft_size**0.5
    return GRID.demodulate(wave[:, None])[:, 0]


def relative_error(first, second):
    return float((first - second).norm() / second.norm())


def test_the_placement_of_samples_on_the_grid_never_changes():
    cells = ResourceGrid().cells
    assert cells.dtype == torch.int64
    assert cells.sort().values.tolist() == [*range(3200)]
    assert hashlib.sha256(str(cells.tolist()).encode()).hexdigest()[:16] == "4054ef07bbab8a66"


@given(st.integers(1, 9), st.integers(1, 4), st.integers(0, 5), st.integers(0, 1))
def test_demodulating_undoes_modulating(subcarriers, symbols, spare, long_prefix):
    size = subcarriers + spare
    grid = ResourceGrid(
        subcarriers, symbols, fft_size=size, prefix=size // 3 + long_prefix * (size // 2)
    )
    signals = random_signals(3, grid)
    torch.testing.assert_close(grid.demodulate(grid.modulate(signals).mT), signals.mT)


@pytest.mark.parametrize(
    ("fields", "guards", "prefixes"),
    [
        ({}, (48, 48), [9] * 100),
        ({"empty_dc": True, "long_prefix": 10}, (48, 47), ([10] + [9] * 6) * 15),
        ({"centre": -30, "spacing_hz": 30e3, "long_prefix": 11}, (18, 78), ([11] + [9] * 13) * 8),
        ({"centre": 5, "empty_dc": True}, (53, 42), [9] * 100),
    ],
    ids=["plain", "LTE", "NR", "off centre"],
)
def test_the_modulator_equals_sionnas_ofdm_modulator(fields, guards, prefixes):
    ofdm = pytest.importorskip("sionna.phy.ofdm")
    grid = ResourceGrid(**fields)
    signals = random_signals(2, ResourceGrid()).cfloat()
    sizes = {"num_guard_carriers": guards, "dc_null": grid.empty_dc, "device": "cpu"}
    mapper = ofdm.ResourceGridMapper(ofdm.ResourceGrid(100, 128, 15e3, **sizes), device="cpu")
    cells = mapper(signals[:, None, None, grid.cells.argsort()])[:, 0, 0]
    sionnas_waveform = ofdm.OFDMModulator(np.array(prefixes[:100]), device="cpu")(cells)
    torch.testing.assert_close(grid.modulate(signals), sionnas_waveform)
    torch.testing.assert_close(grid.demodulate(sionnas_waveform.mT), signals.mT)


def test_the_axes_follow_an_empty_subcarrier_and_long_prefixes():
    grid = ResourceGrid(8, 10, 15e3, 32, 4, empty_dc=True, centre=2, long_prefix=12, long_every=3)
    waveform = grid.modulate(torch.ones(80, dtype=torch.cdouble))
    turns = 20.0 * torch.arange(len(waveform)) / grid.sample_rate
    received = grid.demodulate((waveform.roll(1) * torch.exp(2j * math.pi * turns))[:, None])[:, 0]
    over_subcarriers = delay_response(grid, torch.tensor(1 / grid.sample_rate))
    response = (shift_response(grid, torch.tensor(20.0))[:, None] * over_subcarriers).flatten()[
        grid.cells
    ]
    assert (received / response).std() < 0.01 < received.std() / 20


def test_offsets_match_a_simulation_in_the_time_domain():
    signals = random_signals(6)
    effect = Offsets(8e-6, 150.0, GRID)
    timing_draws, carrier_draws = (
        2 * torch.rand(2, 6, generator=seeded_generator(), dtype=torch.float64) - 1
    )
    expected = torch.stack(
        [*map(simulate_path_in_time, signals, timing_draws * 8e-6, carrier_draws * 150)]
    )
    assert (
        relative_error(effect.on_signals(signals, seeded_generator()), expected)
        < 0.03
        < relative_error(signals, expected) / 5
    )


def test_multipath_matches_a_simulation_in_the_time_domain():
    signals = random_signals(2)
    effect = Multipath(3e-6, 150.0, 3, GRID)
    ones = torch.ones(2, 4, dtype=torch.cdouble)
    expected = sum(
        simulate_path_in_time(signal, seconds, hertz)[:, None] * gain
        for signal, *paths in zip(
            signals, *effect.draw_paths(ones, seeded_generator()), strict=True
        )
        for seconds, hertz, gain in zip(*paths, strict=True)
    )
    assert (
        relative_error(effect.superpose(signals, ones, seeded_generator()).received, expected)
        < 0.03
    )


def test_multipath_has_unit_gain_and_its_delay_spread():
    effect = Multipath(1e-6, grid=GRID)
    like = torch.ones(2000, 2, dtype=torch.cfloat)
    assert effect.draw_paths(like, None)[0].std() == pytest.approx(1e-6, rel=0.08)
    assert torch.cat([*effect.responses(like, None)]).abs().square().mean() == pytest.approx(
        1, rel=0.1
    )


def test_responses_come_from_a_file_with_a_power_spread_on_top():
    over_subcarriers = delay_response(GRID, torch.tensor(2e-6))
    over_symbols = shift_response(GRID, torch.tensor(90.0))
    np.save(
        "h.npy",
        1e-20
        * (over_symbols[:, None, None] * over_subcarriers[:, None]).expand(1, -1, -1, 3).numpy(),
    )
    signals = random_signals(1)
    channel = RayleighChannel(3, [ResponsesFromFile("h.npy"), PowerSpread()])
    received, channels = channel.propagate(signals.expand(2, -1, -1), 0.0)
    expected = signals[0] * (over_symbols[:, None] * over_subcarriers).flatten()[GRID.cells]
    for frame, gain in zip(received, channels.abs()[:, 0, 0], strict=True):
        assert relative_error(frame[:, 2], gain * expected) < 1e-5
    with pytest.raises(InputError, match="cannot serve 2 on 3"):
        channel(random_signals(2), 0.0)


@pytest.mark.parametrize("scenario", ["macro", "micro"])
def test_urban_channels_repeat_and_have_unit_gain(scenario):
    pytest.importorskip("sionna.phy")
    effect = Urban(scenario, 30.0, grid=GRID)
    like = torch.ones(3, 4, dtype=torch.cfloat)
    state = torch.get_rng_state()
    first, again, other = (
        torch.cat([*effect.responses(like, seeded_generator(n))]) for n in (0, 0, 1)
    )
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(first, again)
    assert not torch.allclose(first, other)
    torch.testing.assert_close(first.abs().square().mean((1, 2)), torch.ones(3))
    assert not torch.allclose(first[:, 0], first[:, -GRID.subcarriers], atol=0.01)


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: Offsets(timing_s=1.0), "timing_s"),
        (lambda: ResourceGrid(centre=49), "do not fit an FFT of 128"),
        (lambda: ResourceGrid(fft_size=32, empty_dc=True), "raise fft_size"),
        (lambda: ResourceGrid(long_prefix=1), "from 9 to 128"),
        (lambda: ResourceGrid.of({"subcarrier": 3}), "subcarriers"),
        (
            lambda: RayleighChannel(2, [Offsets()])(random_signals(1), 0.1),
            "does not hold a frame of 80",
        ),
        (lambda: RayleighChannel(2, [Multipath(), Urban()]), "keep one"),
        (
            lambda: RayleighChannel(2, [Multipath(grid=GRID), Rician()])(random_signals(1), 0.1),
            "its own",
        ),
    ],
)
def test_impossible_grids_and_combinations_of_effects_are_refused(action, cause):
    with pytest.raises(InputError, match=cause):
        action()


def test_urban_neither_changes_sionna_s_settings_nor_depends_on_them(monkeypatch):
    config = pytest.importorskip("sionna.phy").config

    def responses():
        return next(Urban().responses(torch.ones(2, 4).cfloat(), torch.Generator().manual_seed(0)))

    expected = responses()
    monkeypatch.setattr(config, "precision", "double")
    config.seed = 42
    states = config.torch_rng("cpu").get_state(), torch.get_rng_state()
    assert torch.equal(responses(), expected)
    assert (config.seed, config.precision) == (42, "double")
    assert all(
        map(torch.equal, states, (config.torch_rng("cpu").get_state(), torch.get_rng_state()))
    )
