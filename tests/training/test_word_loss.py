"""The optional loss `words`."""

from unittest.mock import patch

import pytest
import torch
from helpers import SEED, first_round, frame_of
from trainable import STAGES, trainer

from torchfasura import Receiver
from torchfasura.core.errors import InputError
from torchfasura.metrics import Truth
from torchfasura.stages import Candidates, PolarDecoder, Refined
from torchfasura.training import (
    Condition,
    ReceiverTraining,
    SimulatedFrames,
    default_losses,
    losses,
    receiver_losses,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore::FutureWarning")


def noisy_frames():
    return SimulatedFrames([Condition(10, -5.0, antennas=8)], batch_size=2, seed=SEED)


@pytest.fixture
def batch(codebook):
    """Frames so noisy that some words are in doubt, and the loss has a gradient."""
    return next(noisy_frames().batches(codebook))


@pytest.fixture
def receiver(codebook):
    return Receiver(codebook, symbol_estimator=STAGES["symbol_estimator"]())


@pytest.mark.parametrize("weights", [None, {"words": 0}])
def test_it_is_not_computed_without_a_weight(codebook, batch, weights):
    receiver = Receiver(codebook, refiner=STAGES["refiner"]())
    with patch.object(PolarDecoder, "log_probability", side_effect=AssertionError):
        assert "words" not in receiver_losses(receiver, batch, 1, weights=weights)


@pytest.mark.parametrize("slot", ["channel_estimator", "symbol_estimator", "refiner"])
def test_a_weight_adds_it_and_leaves_the_other_losses_alone(codebook, batch, slot):
    receiver = Receiver(codebook, **{slot: STAGES[slot]()})
    without = receiver_losses(receiver, batch, 1)
    terms = receiver_losses(receiver, batch, 1, weights={"words": 1})
    loss = terms.pop("words")
    assert terms == without
    gradients = torch.autograd.grad(loss, [*receiver.parameters()], materialize_grads=True)
    assert 0 < torch.nn.utils.get_total_norm(gradients) < torch.inf
    assert receiver_losses(receiver, batch, 1, weights={"Words": 2})["words"] == 2 * loss


def test_the_stage_or_a_loss_that_calls_the_defaults_can_ask_for_it(codebook, batch):
    receiver = Receiver(codebook, refiner=STAGES["refiner"]())
    receiver.refiner.loss_weights = {"words": 1.0}
    assert "words" in receiver_losses(receiver, batch, 1, lambda replay: default_losses(replay))


def test_the_callers_own_loss_of_that_name_keeps_a_weight_of_one(receiver, batch):
    terms = receiver_losses(receiver, batch, 1, lambda _: {"words": torch.tensor(3.0)})
    assert terms == {"words": 3.0}


def test_it_alone_trains_a_stage(receiver):
    weights = {"words": 1, "first_bits": 0, "first_channels": 0}
    training = ReceiverTraining(receiver, 0.02, rounds=1, loss_weights=weights)
    trainer(max_steps=2, limit_val_batches=0).fit(training, noisy_frames())
    assert receiver.symbol_estimator.scale > 0.11


def test_a_sent_word_outside_the_list_has_a_gradient(codebook):
    frame = frame_of(codebook, users=1)
    round = first_round(codebook, frame)
    truth = Truth.of([frame])
    candidates = Candidates(codebook.indices_of(truth.messages), truth.present, torch.zeros(1, 1))
    other = truth.messages.clone()
    other[..., -1] ^= 1
    sent_signs, other_signs = map(codebook.coding.signs, (truth.messages, other))
    llrs = (20 * other_signs).requires_grad_()
    refined = Refined(candidates, None, llrs)
    loss = losses.word_loss(round, refined, PolarDecoder(1), truth)
    differs = sent_signs != other_signs
    assert loss.item() == pytest.approx(20 * differs.sum().item() / 21, rel=1e-3)
    loss.backward()
    assert ((llrs.grad * sent_signs)[differs] < 0).all()
    with pytest.raises(InputError, match="needs a decoder with the method `log_probability`"):
        losses.word_loss(round, refined, torch.nn.Identity(), truth)
