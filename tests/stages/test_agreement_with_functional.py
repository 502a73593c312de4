"""Each stage gives the result of the function of `torchfasura.functional` that it names."""

import pytest
import torch
from helpers import first_round, frame_of
from torch.testing import assert_close

from torchfasura import Receiver
from torchfasura import functional as F
from torchfasura.stages import (
    CovarianceDetector,
    EnergyDetector,
    Nopice,
    PilotLmmse,
    PolarDecoder,
    SymbolLmmse,
)
from torchfasura.stages.standard_detectors import INITIAL_POWER


@pytest.fixture
def round(codebook):
    """The first round of a frame of 16 users, in double precision."""
    return first_round(codebook, frame_of(codebook, 16, 0.0), torch.complex128)


@pytest.fixture
def candidates(round):
    """Sixteen candidates, of which the last four are not valid."""
    return EnergyDetector()(round).best(torch.tensor([12]), 16)


def test_energy_detector_scores_are_pilot_energy_plus_data_energy(round):
    candidates = EnergyDetector()(round)
    pilot_energy = F.pilot_energy(round.pilots(candidates), round.pilot_residual)
    data_energy = F.data_energy(round.spreading(candidates), round.data_residual)
    assert_close(candidates.scores, pilot_energy + data_energy, rtol=2e-3, atol=0)


def test_covariance_detector_scores_are_the_powers_of_covariance_ml(round):
    shortlist = CovarianceDetector(iterations=5)(round).shortlist
    model = round.pilots(shortlist), round.pilot_residual, round.noise_variance
    assert_close(shortlist.scores, F.covariance_ml(*model, iterations=5, initial=INITIAL_POWER))


def test_pilot_lmmse_gives_lmmse_channels_and_nearly_their_variances(round, candidates):
    channels = PilotLmmse()(round, candidates)
    pilots = round.pilots(candidates)
    noise = round.noise_variance
    means = F.lmmse_channels(pilots, round.pilot_residual, noise, valid=candidates.valid)
    variances = F.lmmse_channel_variances(pilots, noise, valid=candidates.valid)
    assert_close(channels.means, means)
    assert_close(channels.variances, variances, rtol=0.2, atol=0)


@pytest.mark.parametrize("stage", [SymbolLmmse("cholesky"), SymbolLmmse(tolerance=1e-9, steps=200)])
def test_symbol_lmmse_gives_the_llrs_of_lmmse_symbols(round, candidates, stage):
    channels = PilotLmmse()(round, candidates)
    spreading = round.spreading(candidates)
    noise = round.noise_variance + channels.variances.sum(-1) / round.scheme.channel_uses
    symbols = F.lmmse_symbols(spreading, channels.means, round.data_residual, noise)
    variances = F.lmmse_symbol_variances(spreading, channels.means, noise)
    expected = F.qpsk_llrs(symbols, variances.mean(-1, keepdim=True))
    # The stage takes each user's SINR from a large-system formula, which scales all of its LLRs.
    scales = (stage(round, candidates, channels) / expected)[candidates.valid]
    assert_close(scales, scales[:, :1].expand_as(scales), rtol=1e-4, atol=0)
    assert_close(scales, torch.ones_like(scales), rtol=0.25, atol=0)


def test_nopice_gives_nopice_channels_for_the_first_decoded_words(round, candidates):
    channels = PilotLmmse()(round, candidates)
    llrs = SymbolLmmse()(round, candidates, channels)
    symbols = PolarDecoder()(round, candidates, llrs).symbols
    refined = Nopice()(round, candidates, channels, llrs, SymbolLmmse(), PolarDecoder())
    signal_parts = round.pilots(candidates), round.spreading(candidates), symbols
    expected = F.nopice_channels(
        *signal_parts, round.residual, round.noise_variance, valid=candidates.valid
    )
    assert_close(refined.channels.means, expected)


def test_lmmse_canceller_gives_cancel_and_lmmse_channels_in_every_round(codebook):
    frame = frame_of(codebook, 30, 0.0)
    y = frame.received.to(torch.complex128)
    trace = Receiver(codebook).trace(y, frame.noise_variance, 30)
    assert len(trace.rounds) > 1
    for step in trace.rounds:
        model = step.known.signals, y, frame.noise_variance
        assert_close(step.cancelled.residual, F.cancel(*model))
        assert_close(step.cancelled.channels, F.lmmse_channels(*model))
