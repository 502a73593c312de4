"""Replacing one step or the prior, and starting from weights that fit in part."""

import pytest
import torch
from helpers import first_round, frame_of
from torch import nn

from torchfasura import Codebook, InputError, Receiver, Scheme
from torchfasura.learned import (
    AdaptivePrior,
    NeuralDetector,
    NeuralRefiner,
    RayleighPrior,
    RefinerSteps,
    SelectivePrior,
    TrackingDetector,
    TrackingRefiner,
    UnfoldedDetector,
    UnfoldedRefiner,
)
from torchfasura.receiver import load_weights, save_checkpoint
from torchfasura.scheme import CoupledScheme
from torchfasura.serialization.checkpoints import weights_of
from torchfasura.stages import EnergyDetector, PolarDecoder

pytestmark = pytest.mark.usefixtures("no_gradients")
GRID = {"grid": {"subcarriers": 16, "symbols": 20}}
DETECTOR_STEPS = ["observe_channels", "update_activity", "update_channels", "update_residual"]
STEPS = [(UnfoldedDetector, name) for name in DETECTOR_STEPS]
STEPS += [(UnfoldedRefiner, name) for name in vars(RefinerSteps) if name[0] != "_"]


def scores_of(stage, round):
    if isinstance(stage, UnfoldedDetector):
        return stage(round).scores
    return stage(round, EnergyDetector()(round)).candidates.scores


def halved(value):
    if isinstance(value, tuple):
        parts = map(halved, value)
        return value._make(parts) if hasattr(value, "_make") else tuple(parts)
    is_number = torch.is_tensor(value) and (value.is_floating_point() or value.is_complex())
    return value / 2 if is_number else value


@pytest.mark.parametrize(("kind", "step"), STEPS)
def test_a_subclass_replaces_any_step(codebook, kind, step):
    def changed(self, *arguments):
        return halved(getattr(kind, step)(self, *arguments))

    round = first_round(codebook, frame_of(codebook))
    mine = type("Mine", (kind,), {step: changed})()
    assert not torch.allclose(scores_of(mine, round), scores_of(kind(), round))


class Shifting:
    def __init__(self, shift=3.0):
        super().__init__()
        self.shift = nn.Parameter(torch.tensor(float(shift)))

    def forward(self, belief, matched, precision):
        fit = super().forward(belief, matched, precision)
        return fit._replace(log_ratio=fit.log_ratio + self.shift)


class ShiftedRayleigh(Shifting, RayleighPrior):
    pass


class ShiftedSelective(Shifting, SelectivePrior):
    pass


class Strong(RayleighPrior):
    def start(self, round):
        belief = super().start(round)
        return belief._replace(gains=4 * belief.gains)


@pytest.mark.parametrize(
    "kind",
    [
        *(UnfoldedDetector, NeuralDetector, TrackingDetector),
        *(UnfoldedRefiner, NeuralRefiner, TrackingRefiner),
    ],
)
def test_every_stage_uses_and_saves_its_prior(codebook, kind):
    round = first_round(codebook, frame_of(codebook, 12, -2.0, 32))
    options = GRID if "Tracking" in kind.__name__ else {}
    plain = scores_of(kind(prior=RayleighPrior(), **options), round)
    for prior in (ShiftedSelective(), Strong(), ShiftedRayleigh(2.0)):
        stage = kind(prior=prior, **options)
        assert not torch.allclose(scores_of(stage, round), plain)
    slot = "detector" if "Detector" in kind.__name__ else "refiner"
    save_checkpoint(Receiver(codebook, **{slot: stage}), "mine.ckpt")
    again = getattr(Receiver.preset("mine.ckpt"), slot)
    assert torch.equal(scores_of(again, round), scores_of(stage, round))


def test_a_config_names_a_prior_and_adaptive_is_short_for_one(codebook):
    prior = {"class_path": "torchfasura.learned.AdaptivePrior"}
    spec = {"class_path": "torchfasura.learned.UnfoldedRefiner", "init_args": {"prior": prior}}
    assert Receiver(codebook, refiner=spec).refiner.adaptive is True
    assert type(UnfoldedRefiner(adaptive=True).prior) is AdaptivePrior
    with pytest.raises(InputError, match="one or the other"):
        UnfoldedRefiner(adaptive=True, prior=Strong())


def test_the_coupled_scheme_s_constants_are_arguments(codebook):
    """With full windows, it differs from the plain scheme by its lanes and its defaults."""
    coupled = Codebook(CoupledScheme(**vars(Scheme.small()), window=3, shares=(1, 1, 1)))
    round = first_round(coupled, frame_of(coupled, 8, -3.0, 8))
    usual, told, other = (UnfoldedRefiner(small_steps=each) for each in (None, True, False))
    assert torch.equal(scores_of(usual, round), scores_of(told, round))
    assert not torch.equal(scores_of(usual, round), scores_of(other, round))
    frame = frame_of(codebook, 4, 6.0, 16)
    for extra, any_found in [(None, True), (1e4, False)]:
        receiver = Receiver(codebook, refiner=UnfoldedRefiner(extra_margin=extra))
        assert receiver(frame.received, frame.noise_variance, 4).valid.any() == any_found
    assert PolarDecoder(crowded_load=0.1).crowded_load == 0.1


def test_weights_load_into_more_or_fewer_layers():
    shipped = weights_of("shipped:tracking-refiner")
    with pytest.raises(InputError, match="set `strict` to false"):
        load_weights(TrackingRefiner(5, 3), shipped)
    said = "without their last layers: log_steps, opening.*in their last layers: log_steps, later"
    with pytest.warns(UserWarning, match=said):
        own = load_weights(TrackingRefiner(5, 3), shipped, strict=False).state_dict()
    for key, old in shipped.items():
        if key == "log_steps":
            old = torch.cat([old[:5], old[6:], torch.zeros(1)])
        elif key.startswith(("opening.", "later.")):
            old = old[:5] if key.startswith("opening.") else torch.cat([old, torch.zeros(1)])
        assert torch.equal(own[key], old), key


def test_and_beside_other_parameters_but_never_in_part_of_a_network(codebook):
    spec = {"class_path": "torchfasura.learned.NeuralRefiner", "weights": "shipped:neural-refiner"}
    spec |= {"init_args": {"width": 8, "adaptive": True}, "strict": False}
    with pytest.warns(UserWarning, match="not used: denoiser.0.weight, denoiser.0.bias.*prior.log"):
        own = Receiver(codebook, refiner=spec).refiner.opening.activity_bias
    assert torch.equal(own, weights_of("shipped:neural-refiner")["opening.activity_bias"])
    with pytest.raises(InputError, match="none of the weights fit"):
        load_weights(UnfoldedRefiner(), "shipped:unfolded-detector", strict=False)
