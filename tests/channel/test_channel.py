"""Rayleigh fading, the effects without a grid, and seeded frames, against their statistics."""

import math

import numpy as np
import pytest
import torch
from helpers import SEED, frame_of
from scipy.io import savemat
from torch.testing import assert_close

from torchfasura import InputError, RayleighChannel
from torchfasura.channel import (
    Adc,
    AntennaCorrelation,
    ChannelsFromFile,
    FrequencyOffset,
    PowerSpread,
    Purpose,
    Rician,
    draw_frame,
    frame_generator,
)
from torchfasura.core.tensors import power


def draw_channels(*effects, users=20_000, antennas=6):
    """Draw one frame's channels `[users, antennas]` under these effects."""
    signals = torch.zeros(users, 1, dtype=torch.cfloat)
    return RayleighChannel(antennas, effects).propagate(signals, 0.0).channels


def covariance(channels):
    """The sample covariance `[M, M]` of the rows of `channels [K, M]`."""
    return channels.mT @ channels.conj() / len(channels)


def test_rayleigh_channels_and_noise_are_white():
    assert_close(covariance(draw_channels()), torch.eye(6) + 0j, atol=0.03, rtol=0)
    noise = RayleighChannel(6)(torch.zeros(1, 20_000, dtype=torch.cfloat), 0.25)
    assert_close(covariance(noise), 0.25 * torch.eye(6) + 0j, atol=0.01, rtol=0)


def test_power_spread_is_log_normal():
    gains = 10 * power(draw_channels(PowerSpread(6), users=4000, antennas=400)).mean(-1).log10()
    assert (float(gains.mean()), float(gains.std())) == pytest.approx((0, 6), abs=0.25)


def test_antenna_correlation_is_exponential():
    expected = 0.7 ** (torch.arange(6) - torch.arange(6)[:, None]).abs() + 0j
    assert_close(covariance(draw_channels(AntennaCorrelation(0.7))), expected, atol=0.03, rtol=0)


def test_rician_has_its_k_factor_and_a_plane_wave():
    powers = power(draw_channels(Rician(6)))
    factor = 10**0.6
    assert float(powers.mean()) == pytest.approx(1, abs=0.02)
    assert float(powers.var()) == pytest.approx((1 + 2 * factor) / (1 + factor) ** 2, abs=0.02)
    direct = draw_channels(Rician(100, sector_degrees=60))
    steps = (direct[:, 1:] / direct[:, :-1]).angle()
    assert steps.std(-1).max() < 1e-3
    assert float(steps.max()) == pytest.approx(math.pi / 2, abs=0.01)


def test_frequency_offsets_are_uniform_phase_ramps():
    rotated = FrequencyOffset(0.2).on_signals(torch.ones(5000, 100, dtype=torch.cdouble), None)
    cycles = (rotated[:, 1:] / rotated[:, :-1]).angle() * 100 / (2 * math.pi)
    assert cycles.std(-1).max() < 1e-9
    assert (cycles.abs().max(), cycles.std()) == pytest.approx((0.2, 0.2 / 3**0.5), abs=0.004)


@pytest.mark.parametrize(("bits", "distortion"), [(1, 0.3634), (2, 0.1188), (3, 0.03744)])
def test_adc_has_the_distortion_of_the_best_uniform_quantiser(bits, distortion):
    samples = 5 * torch.randn(100_000, 1, dtype=torch.cfloat)
    output = Adc(bits).on_received(samples, None)
    assert len(output.real.unique()) == 2**bits
    added = float(power(output - samples).mean()) / 25
    assert added == pytest.approx(distortion / (1 - distortion), rel=0.03)


def test_channels_are_read_from_a_file_with_the_antennas_first_or_last():
    stored = np.arange(1, 61).reshape(10, 6) * (1 + 1j)
    np.save("rays.npy", stored)
    savemat("rays.mat", {"H": stored.T})
    for path in ("rays.npy", "rays.mat"):
        drawn = draw_channels(ChannelsFromFile(path, normalise=False), users=10)
        assert (np.sort(drawn.numpy(), 0) == stored).all()
    normalised = draw_channels(ChannelsFromFile("rays.npy"), users=10)
    assert float(power(normalised).mean()) == pytest.approx(1)
    with pytest.raises(InputError, match="too few for 11 users"):
        draw_channels(ChannelsFromFile("rays.npy"), users=11)
    with pytest.raises(InputError, match="set antennas"):
        draw_channels(ChannelsFromFile("rays.npy"), users=2, antennas=7)


def test_a_frame_depends_on_its_number_and_eb_n0_only_scales_its_noise(codebook):
    first = frame_of(codebook)
    less_noisy = frame_of(codebook, ebn0_db=9)
    assert torch.equal(first.received, frame_of(codebook).received)
    assert torch.equal(first.channels, less_noisy.channels)
    assert not torch.equal(first.messages, frame_of(codebook, number=1).messages)
    assert first.noise_variance == pytest.approx(1 / (40 * 10**0.3))


def test_purposes_never_share_a_seed():
    for purpose in Purpose:
        seeds = [frame_generator(purpose, s, n).initial_seed() for s in (0, 9) for n in (0, 2**40)]
        assert {seed >> 30 for seed in seeds} == {purpose}


def test_a_poisson_load_has_the_requested_mean_and_variance(codebook):
    generator = torch.Generator().manual_seed(SEED)
    channel = RayleighChannel(1)
    loads = [len(draw_frame(codebook, channel, 9, 0, generator, True).messages) for _ in range(400)]
    assert (np.mean(loads), np.var(loads)) == pytest.approx((9, 9), rel=0.2)
