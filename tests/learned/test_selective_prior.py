"""The prior that chooses, frame by frame, between the paper's channel and adapting."""

import pytest
import torch
from helpers import first_round, frame_of

from torchfasura import Codebook, Receiver, Scheme, pure_torch
from torchfasura.channel import AntennaCorrelation, PowerSpread
from torchfasura.experiments import Setup, compare
from torchfasura.learned import UnfoldedDetector
from torchfasura.learned.amp.selective_prior import has_ideal_channel
from torchfasura.stages import Round
from torchfasura.training import load_weights

LONG_SCHEME = Scheme(40, 10, 1024, 512, 8, 128, 12)


@pytest.mark.parametrize(
    ("effects", "ideal"),
    [([], True), ([PowerSpread(6)], False), ([AntennaCorrelation(0.7)], False)],
)
def test_the_papers_channel_is_told_from_others(effects, ideal):
    codebook = Codebook(LONG_SCHEME)
    frame = frame_of(codebook, 100, -3.0, 50, effects=effects)
    assert has_ideal_channel(first_round(codebook, frame)).item() == ideal


@pytest.mark.usefixtures("no_gradients")
def test_each_frame_of_a_batch_gets_its_own_prior():
    codebook = Codebook(LONG_SCHEME)
    frames = [frame_of(codebook, 100, -3.0, 50, effects=e) for e in ([], [PowerSpread(6)])]
    received = torch.stack([frame.received for frame in frames]).to(torch.complex128)
    round = Round.first(codebook, received, frames[0].noise_variance, 100)
    with pure_torch():
        auto, plain, adaptive = (UnfoldedDetector(2, a)(round) for a in ("auto", False, True))
    torch.testing.assert_close(auto.scores[0], plain.scores[0], rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(auto.scores[1], adaptive.scores[1], rtol=1e-4, atol=1e-4)
    assert not torch.allclose(plain.scores[1], adaptive.scores[1], rtol=0.01)


def test_best_is_not_much_worse_than_paper_under_a_power_spread():
    setup = Setup("small", channel=[PowerSpread(8)], progress=False)
    pair = compare(["paper", "best"], 24, 2.0, 8, 16, thresholds=False, setup=setup)
    assert pair.entries[1].p_e_difference.value < 0.05


def test_the_detector_of_best_has_the_shipped_unfolded_weights(codebook):
    released = load_weights(UnfoldedDetector(), "shipped:unfolded-detector")
    assert torch.equal(
        Receiver.preset("best", codebook).detector.activity_bias, released.activity_bias
    )
