"""The two standard detectors, against the textbook algorithms in NumPy."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import first_round, frame_of

from torchfasura import Codebook, Scheme
from torchfasura.stages import CovarianceDetector, Round, SompDetector

# Pilots of 24 samples, all 64 of which are on the shortlist.
TINY = Scheme(30, 6, 152, 24, 2, 128, 12)


def coordinate_descent(pilots, received, noise, sweeps):
    """Return the maximum-likelihood powers `[J]` of `pilots [n, J]`, optimising one at a time."""
    sample = received @ received.conj().T / received.shape[1]
    inverse = np.eye(len(pilots), dtype=complex) / noise
    powers = np.zeros(pilots.shape[1])
    for index in np.tile(np.arange(len(powers)), sweeps):
        filtered = inverse @ pilots[:, index]
        gain = np.vdot(pilots[:, index], filtered).real
        step = max((np.vdot(filtered, sample @ filtered).real - gain) / gain**2, -powers[index])
        powers[index] += step
        inverse -= step * np.outer(filtered, filtered.conj()) / (1 + step * gain)
    return powers


def textbook_somp(pilots, received, steps):
    """Return the indices that S-OMP picks from `pilots [n, J]`, with a full fit in each step."""
    picks = []
    residual = received
    for _ in range(steps):
        picks.append(int(np.linalg.norm(pilots.conj().T @ residual, axis=1).argmax()))
        residual = received - pilots[:, picks] @ np.linalg.lstsq(pilots[:, picks], received)[0]
    return picks


def detection_problem(users, antennas):
    """Return a frame's first round, and its pilots `[n, J]` and pilot rows as NumPy arrays."""
    codebook = Codebook(TINY)
    round = first_round(codebook, frame_of(codebook, users, 3.0, antennas), torch.cdouble)
    pilots = codebook.pilots(torch.arange(64)).cdouble().numpy().T
    return round, pilots, round.pilot_residual[0].numpy()


@pytest.mark.parametrize(("users", "antennas"), [(4, 8), (12, 16), (30, 64)])
def test_the_covariance_detector_reaches_the_powers_of_coordinate_descent(users, antennas):
    round, pilots, received = detection_problem(users, antennas)
    candidates = CovarianceDetector(iterations=600)(round).shortlist
    expected = coordinate_descent(pilots, received, float(round.noise_variance), 100)
    np.testing.assert_allclose(candidates.scores[0], expected[candidates.indices[0]], atol=0.02)


@pytest.mark.parametrize(("users", "antennas"), [(1, 1), (9, 3), (20, 16)])
def test_somp_makes_the_picks_of_the_textbook(users, antennas):
    round, pilots, received = detection_problem(users, antennas)
    assert SompDetector()(round).indices[0].tolist() == textbook_somp(pilots, received, users)


@pytest.mark.parametrize("detector", [CovarianceDetector(), SompDetector()], ids=type)
def test_silence_and_more_users_than_pilot_samples_give_distinct_candidates(detector):
    round = detection_problem(40, 4)[0]
    silent = Round.first(round.codebook, 0 * round.received, 0.0, 40)
    for case in (round, silent, replace(round, remaining=torch.tensor([3]))):
        candidates = detector(case)
        assert candidates.scores.isfinite().all()
        assert len(candidates.indices[candidates.valid].unique()) == case.remaining
