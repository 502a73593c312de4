"""Replacing one step or the prior, and starting from weights that fit in part."""

import pytest
import torch
from helpers import first_round, frame_of
from torch import nn

from torchfasura import Codebook, InputError, Receiver, Scheme
from torchfasura.learned import (
    AdaptivePrior,
    LayerInputs,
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
from torchfasura.learned.amp.lanes import CoupledLanes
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
    """Run a detector or a refiner on a round, and return its candidates' scores."""
    if isinstance(stage, UnfoldedDetector):
        return stage(round).scores
    return stage(round, EnergyDetector()(round)).candidates.scores


def halve_tensors(value):
    """Halve every real or complex tensor in a value, which may be a nested tuple."""
    if isinstance(value, tuple):
        parts = map(halve_tensors, value)
        return value._make(parts) if hasattr(value, "_make") else tuple(parts)
    is_number = torch.is_tensor(value) and (value.is_floating_point() or value.is_complex())
    return value / 2 if is_number else value


@pytest.mark.parametrize(("kind", "step"), STEPS)
def test_overriding_any_step_changes_the_stages_output(codebook, kind, step):
    def halved_step(self, *arguments):
        return halve_tensors(getattr(kind, step)(self, *arguments))

    round = first_round(codebook, frame_of(codebook))
    subclassed = type("Mine", (kind,), {step: halved_step})()
    assert not torch.allclose(scores_of(subclassed, round), scores_of(kind(), round))


def refiner_with_inputs(change_inputs):
    """Build an `UnfoldedRefiner` whose layers run on `change_inputs(inputs, pool)`."""

    class Refiner(UnfoldedRefiner):
        def unfold(self, inputs, pool):
            return super().unfold(change_inputs(inputs, pool), pool)

    return Refiner()


def test_overriding_effective_power_by_its_old_name_still_takes_effect(codebook):
    with pytest.warns(DeprecationWarning, match="met_by is now effective_power"):

        class OldInputs(LayerInputs):
            def met_by(self, pool, level=None):
                return 2 * super().met_by(pool, level)

    class NewInputs(LayerInputs):
        def effective_power(self, pool, level=None):
            return 2 * super().effective_power(pool, level)

    round = first_round(codebook, frame_of(codebook))
    with pytest.warns(DeprecationWarning, match="met_by is now effective_power"):
        old = scores_of(refiner_with_inputs(lambda inputs, _: OldInputs(*inputs)), round)
    new = scores_of(refiner_with_inputs(lambda inputs, _: NewInputs(*inputs)), round)
    assert torch.equal(old, new)
    assert not torch.allclose(old, scores_of(UnfoldedRefiner(), round))


@pytest.mark.filterwarnings("ignore:.*Lanes.* is now:DeprecationWarning")
@pytest.mark.parametrize("old_name", ["crowd", "met", "level", "on_samples"])
def test_overriding_a_method_of_the_lanes_by_its_old_name_still_takes_effect(old_name):
    def halved_method(self, *arguments):
        return getattr(CoupledLanes, old_name)(self, *arguments) / 2

    old_lanes = type("OldLanes", (CoupledLanes,), {old_name: halved_method})
    refiner = refiner_with_inputs(
        lambda inputs, pool: inputs._replace(lanes=old_lanes(inputs.round, pool.indices))
    )
    coupled = Codebook(CoupledScheme(**vars(Scheme.small()), window=2, shares=(1, 3, 2)))
    round = first_round(coupled, frame_of(coupled))
    scores = scores_of(refiner, round)
    assert scores.isfinite().all()
    assert not torch.allclose(scores, scores_of(UnfoldedRefiner(), round))


def test_small_steps_can_still_be_set_and_read_by_their_old_name(codebook):
    def with_small_steps(inputs, _):
        inputs = inputs._replace(tempered=torch.tensor([True]))
        assert inputs.tempered is inputs.small_steps
        return inputs

    round = first_round(codebook, frame_of(codebook, 8, -3.0))
    with pytest.warns(DeprecationWarning, match="tempered is now small_steps"):
        scores = scores_of(refiner_with_inputs(with_small_steps), round)
    assert torch.equal(scores, scores_of(UnfoldedRefiner(small_steps=True), round))
    assert not torch.equal(scores, scores_of(UnfoldedRefiner(), round))


class LogRatioShift:
    """A mixin for a prior, which adds a trainable number to every log-likelihood ratio."""

    def __init__(self, shift=3.0):
        super().__init__()
        self.shift = nn.Parameter(torch.tensor(float(shift)))

    def forward(self, belief, matched, precision):
        fit = super().forward(belief, matched, precision)
        return fit._replace(log_ratio=fit.log_ratio + self.shift)


class ShiftedRayleigh(LogRatioShift, RayleighPrior):
    pass


class ShiftedSelective(LogRatioShift, SelectivePrior):
    pass


class StrongUsersPrior(RayleighPrior):
    """A prior whose users have a power gain of 4."""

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
    for prior in (ShiftedSelective(), StrongUsersPrior(), ShiftedRayleigh(2.0)):
        stage = kind(prior=prior, **options)
        assert not torch.allclose(scores_of(stage, round), plain)
    slot = "detector" if "Detector" in kind.__name__ else "refiner"
    save_checkpoint(Receiver(codebook, **{slot: stage}), "mine.ckpt")
    reloaded = getattr(Receiver.preset("mine.ckpt"), slot)
    assert torch.equal(scores_of(reloaded, round), scores_of(stage, round))


def test_a_config_names_a_prior_and_adaptive_is_short_for_one(codebook):
    prior = {"class_path": "torchfasura.learned.AdaptivePrior"}
    spec = {"class_path": "torchfasura.learned.UnfoldedRefiner", "init_args": {"prior": prior}}
    assert Receiver(codebook, refiner=spec).refiner.adaptive is True
    assert type(UnfoldedRefiner(adaptive=True).prior) is AdaptivePrior
    with pytest.raises(InputError, match="one or the other"):
        UnfoldedRefiner(adaptive=True, prior=StrongUsersPrior())


def test_arguments_override_the_receiver_defaults_of_a_coupled_scheme(codebook):
    """With full windows, a coupled scheme differs only by its lanes and its defaults."""
    coupled = Codebook(CoupledScheme(**vars(Scheme.small()), window=3, shares=(1, 1, 1)))
    round = first_round(coupled, frame_of(coupled, 8, -3.0, 8))
    by_default = scores_of(UnfoldedRefiner(small_steps=None), round)
    assert torch.equal(by_default, scores_of(UnfoldedRefiner(small_steps=True), round))
    assert not torch.equal(by_default, scores_of(UnfoldedRefiner(small_steps=False), round))
    frame = frame_of(codebook, 4, 6.0, 16)
    for extra, any_found in [(None, True), (1e4, False)]:
        receiver = Receiver(codebook, refiner=UnfoldedRefiner(extra_margin=extra))
        assert receiver(frame.received, frame.noise_variance, 4).valid.any() == any_found
    assert PolarDecoder(crowded_load=0.1).crowded_load == 0.1


def test_weights_load_into_more_or_fewer_layers():
    shipped = weights_of("shipped:tracking-refiner")
    with pytest.raises(InputError, match="set `strict` to false"):
        load_weights(TrackingRefiner(5, 3), shipped)
    warning = (
        "without their last layers: log_steps, opening.*in their last layers: log_steps, later"
    )
    with pytest.warns(UserWarning, match=warning):
        loaded = load_weights(TrackingRefiner(5, 3), shipped, strict=False).state_dict()
    for key, old in shipped.items():
        if key == "log_steps":
            old = torch.cat([old[:5], old[6:], torch.zeros(1)])
        elif key.startswith(("opening.", "later.")):
            old = old[:5] if key.startswith("opening.") else torch.cat([old, torch.zeros(1)])
        assert torch.equal(loaded[key], old), key


def test_partial_loading_skips_networks_of_another_width_and_refuses_if_nothing_fits(codebook):
    spec = {"class_path": "torchfasura.learned.NeuralRefiner", "weights": "shipped:neural-refiner"}
    spec |= {"init_args": {"width": 8, "adaptive": True}, "strict": False}
    with pytest.warns(UserWarning, match="not used: denoiser.0.weight, denoiser.0.bias.*prior.log"):
        loaded = Receiver(codebook, refiner=spec).refiner.opening.activity_bias
    assert torch.equal(loaded, weights_of("shipped:neural-refiner")["opening.activity_bias"])
    with pytest.raises(InputError, match="none of the weights fit"):
        load_weights(UnfoldedRefiner(), "shipped:unfolded-detector", strict=False)
