"""`ReceiverTraining`, and `receiver_losses` in a loop of the caller's own."""

import copy
import json
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from helpers import ROOT, SMALL
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.tuner import Tuner
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from trainable import STAGES, ScaledLlrs, TurnedChannels, frames, short_llrs, trainer

from torchfasura import Codebook, InputError, Receiver, Scheme
from torchfasura.serialization.checkpoints import saved_stages
from torchfasura.training import Monitor, ReceiverTraining, SavedFrames, receiver_losses

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore::FutureWarning")


def flat_parameters(module):
    """Return all parameters of a module as one complex vector."""
    return torch.cat([p.detach().flatten().to(torch.cfloat) for p in module.parameters()])


@pytest.mark.parametrize("slots", [*([slot] for slot in STAGES), list(STAGES)], ids=" ".join)
def test_stages_train_alone_and_together_and_come_back_from_a_checkpoint(codebook, slots):
    receiver = Receiver(codebook, **{slot: STAGES[slot]() for slot in slots})
    start = copy.deepcopy(receiver)
    lightning_trainer = trainer(max_steps=2, gradient_clip_val=1.0, accumulate_grad_batches=2)
    lightning_trainer.fit(ReceiverTraining(receiver, rounds=1), frames())
    assert lightning_trainer.global_step == 2
    lightning_trainer.save_checkpoint("mine.ckpt")
    restored = Receiver.preset("mine.ckpt", codebook)
    for slot in slots:
        before, after, loaded = (
            flat_parameters(getattr(r, slot)) for r in (start, receiver, restored)
        )
        assert not torch.equal(before, after)
        assert torch.equal(after, loaded)


def test_a_complex_parameter_converges_to_its_true_value(codebook):
    receiver = Receiver(codebook, channel_estimator=TurnedChannels())
    training = ReceiverTraining(receiver, 0.1, rounds=1, loss_weights={"first_bits": 0})
    trainer(max_steps=25, limit_val_batches=0).fit(training, frames())
    assert abs(receiver.channel_estimator.gain - 1) < 0.25


def test_a_frozen_stage_stays_and_clipping_bounds_the_step(codebook):
    frozen = TurnedChannels().requires_grad_(False)
    receiver = Receiver(codebook, channel_estimator=frozen, symbol_estimator=ScaledLlrs())
    training = ReceiverTraining(
        receiver, loss=short_llrs, optimizer=partial(torch.optim.SGD, lr=1.0)
    )
    trainer(max_steps=1, gradient_clip_val=0.001).fit(training, frames())
    assert frozen.gain == 0.5 + 0.5j
    assert receiver.symbol_estimator.scale.item() == pytest.approx(0.099, abs=1e-6)


def test_the_learning_rate_finder_and_early_stopping_work(codebook):
    receiver = Receiver(codebook, symbol_estimator=ScaledLlrs(), max_rounds=1)
    stop = EarlyStopping("validation/loss", min_delta=10, patience=1)
    lightning_trainer = trainer(max_epochs=9, callbacks=[stop])
    training = ReceiverTraining(receiver)
    search = Tuner(lightning_trainer).lr_find(
        training, frames(), num_training=16, early_stop_threshold=None
    )
    assert training.learning_rate == search.suggestion()
    assert receiver.symbol_estimator.scale.item() == pytest.approx(0.1)
    lightning_trainer.fit(training, frames())
    assert lightning_trainer.current_epoch < 9


def test_resuming_gives_the_weights_of_an_unbroken_run(codebook):
    def fit(**options):
        """Train a new receiver for two epochs, and return its one parameter."""
        receiver = Receiver(codebook, symbol_estimator=ScaledLlrs(), max_rounds=1)
        keep = ModelCheckpoint("kept", "{epoch}", save_top_k=-1, save_on_train_epoch_end=True)
        lightning_trainer = trainer(max_epochs=2, enable_checkpointing=True, callbacks=[keep])
        lightning_trainer.fit(ReceiverTraining(receiver), frames(), **options)
        return receiver.symbol_estimator.scale

    assert fit() == fit(ckpt_path="kept/epoch=0.ckpt")


def test_a_loop_of_your_own_lowers_the_loss(codebook):
    receiver = Receiver(codebook, symbol_estimator=ScaledLlrs())
    optimiser = torch.optim.Adam(receiver.parameters(), 0.1)
    fixed, *batches = islice(frames().batches(codebook), 7)
    before = receiver_losses(receiver, fixed, 1)["first_bits"]
    for batch in batches:
        optimiser.zero_grad()
        sum(receiver_losses(receiver, batch, 1).values()).backward()
        optimiser.step()
    assert receiver_losses(receiver, fixed, 1)["first_bits"] < 0.8 * before


def test_both_error_rates_share_the_first_chart_from_step_zero(codebook):
    receiver = Receiver(codebook, symbol_estimator=ScaledLlrs(), max_rounds=1)
    logger = TensorBoardLogger("logs")
    lightning_trainer = trainer(
        max_epochs=2, logger=logger, callbacks=[Monitor(curve_db=(0.0, 1.0))]
    )
    lightning_trainer.fit(ReceiverTraining(receiver), frames())
    trained, baseline = (
        EventAccumulator(logger.log_dir + run).Reload() for run in ("", "/baseline")
    )
    first = min(trained.Tags()["scalars"])
    for run in (trained, baseline):
        assert [event.step for event in run.Scalars(first)] == [0, 4, 8]
    assert first.endswith("/p_e")
    assert len(trained.Scalars("validation/loss")) == 2
    assert "0_error_rate/p_e_against_ebn0" in trained.Tags()["images"]


@pytest.mark.parametrize("dropped", [(), ("channels",), ("channels", "noise_variance")], ids=str)
def test_saved_frames_train_with_or_without_channels(command, codebook, dropped):
    command(
        "simulate", *SMALL, "--users", 6, "--ebn0-db", 0, "--frames", 5, "--save-frames", "a.npz"
    )
    np.savez("b.npz", **{k: v for k, v in np.load("a.npz").items() if k not in dropped})
    receiver = Receiver(codebook, symbol_estimator=ScaledLlrs())
    data = SavedFrames("b.npz")
    losses = receiver_losses(receiver, next(data.batches(codebook)))
    assert (losses["first_channels"] == 0) == bool(dropped)
    trainer(max_epochs=1).fit(ReceiverTraining(receiver), data)
    assert receiver.symbol_estimator.scale > 0.1
    held_out = data.held_out_frames(codebook)[0].frame.received
    assert not any(torch.equal(b.received[0], held_out) for b in islice(data.batches(codebook), 8))
    with pytest.raises(InputError, match="use that codebook"):
        data.batches(Codebook(Scheme.small(), seed=5))


def test_yaml_gives_optimiser_scheduler_loss_and_starting_weights(command, codebook):
    config = yaml.safe_load((ROOT / "configs" / "train" / "fine-tune.yaml").read_text())
    config["data"] |= {"batch_size": 1, "validation_frames": 1}
    config["data"]["training"][0]["users"] = 6
    config["trainer"] |= {"max_steps": 2, "accelerator": "cpu", "enable_progress_bar": False}
    config["optimizer"] = {"class_path": "torch.optim.SGD", "init_args": {"lr": "1e-3"}}
    config["lr_scheduler"] = {"class_path": "StepLR", "init_args": {"step_size": 1}}
    Path("tune.yaml").write_text(yaml.safe_dump(config))
    command("train", "receiver", "fit", "--config", "tune.yaml")
    (last,) = Path("runs").rglob("last.ckpt")
    moved = last.rename("elsewhere.ckpt")
    assert torch.load(moved, weights_only=True)["lr_schedulers"][0]["step_size"] == 1
    tuned, start = (Receiver.preset(name, codebook) for name in (moved, "best"))
    assert torch.equal(flat_parameters(tuned.detector), flat_parameters(start.detector))
    change = flat_parameters(tuned.refiner) - flat_parameters(start.refiner)
    assert 0 < change.norm() <= 2.1e-3

    model = {"receiver": {"symbol_estimator": "trainable.ScaledLlrs"}, "scheme": "small"}
    config["model"] = model | {"loss": "trainable.short_llrs"}
    Path("own.yaml").write_text(json.dumps(config))
    command("train", "receiver", "fit", "--config", "own.yaml")
    (last,) = Path("runs").rglob("last.ckpt")
    assert saved_stages(last)["symbol_estimator"].weights["scale"] < 0.1


def test_an_untrainable_receiver_or_a_bad_loss_gets_a_clear_message(codebook):
    with pytest.raises(InputError, match="no parameters that require a gradient"):
        ReceiverTraining(Receiver(codebook))
    with pytest.raises(InputError, match="takes a Receiver"):
        ReceiverTraining(ScaledLlrs())
    receiver = Receiver(codebook, symbol_estimator=ScaledLlrs())
    batch = next(frames().batches(codebook))
    with pytest.raises(InputError, match="real tensor with no axes"):
        receiver_losses(receiver, batch, loss=lambda replay: replay.llrs)
    with pytest.raises(InputError, match="first_bits"):
        receiver_losses(receiver, batch, weights={"first_bit": 1})
    ignored = Receiver(codebook, symbol_estimator=ScaledLlrs(), refiner=STAGES["refiner"]())
    with pytest.warns(UserWarning, match="does not depend on the refiner"):
        trainer(max_steps=1).fit(ReceiverTraining(ignored, loss=short_llrs), frames())
