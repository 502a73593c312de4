"""Lightning's usual calls beyond `fit`: test, predict, loading, resuming and logging."""

import copy
import warnings
from pathlib import Path

import pytest
import torch
from helpers import SMALL, decoded_set
from hypothesis import given
from hypothesis import strategies as st
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import (
    SESSION_START_INFO_TAG,
    parse_session_start_info_plugin_data,
)
from torch import nn
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils.data import DataLoader, TensorDataset
from trainable import frames, short_llrs, trainer

from torchfasura import Codebook, InputError, Receiver, Scheme
from torchfasura.learned import LearnedCodebook, UnfoldedDetector
from torchfasura.metrics import Counts, Rates, count_errors
from torchfasura.receiver import save_checkpoint
from torchfasura.stages import Refined
from torchfasura.training import (
    Condition,
    ConfiguredTraining,
    Monitor,
    ReceiverTraining,
    RefinerTraining,
    SavedFrames,
    SimulatedFrames,
)
from torchfasura.training.batches import Batches
from torchfasura.training.replay import decode_in_eval_mode


class NormedRefiner(nn.Module):
    """A refiner with batch norm, layer norm and dropout, and a vector of per-layer scalars."""

    def __init__(self, width=4):
        super().__init__()
        self.width = width
        self.steps = nn.Parameter(torch.ones(3))
        layers = nn.Linear(1, width), nn.BatchNorm1d(width), nn.LayerNorm(width), nn.Dropout(0.3)
        self.net = nn.Sequential(*layers, nn.Linear(width, 1))

    def forward(self, round, candidates, channels, llrs, *_):
        change = self.net(llrs.reshape(-1, 1)).view_as(llrs)
        return Refined(candidates, channels, llrs + 0.1 * self.steps.prod() * change)


def error_rates_of(outputs, batches):
    """Return the error rates of a receiver's `outputs` against the truth of their `batches`."""
    pairs = zip(outputs, (batch.truth for batch in batches), strict=True)
    rows = [count_errors(d.messages, d.valid, t.messages, t.present) for d, t in pairs]
    return Rates.of([Counts(*row) for row in torch.cat(rows).tolist()])


def test_trainer_test_reports_the_error_rates_of_what_predict_returns(codebook):
    training = ReceiverTraining(Receiver(codebook, refiner=NormedRefiner()))
    data = SimulatedFrames([Condition(20, -4.0, 8)], batch_size=2, test_frames=5)
    (tested,) = trainer().test(training, data, verbose=False)
    batches = [*Batches(data.frames_to_test(codebook), 2)]
    predictions = trainer().predict(training, data)
    rates = error_rates_of(predictions, batches)
    assert (tested["test/frames"], tested["test/p_e"]) == (5, pytest.approx(rates.p_e))
    assert (tested["test/p_e_low"], tested["test/p_e_high"]) == pytest.approx(rates.p_e_interval)
    papers = [decode_in_eval_mode(Receiver(codebook), batch) for batch in batches]
    assert tested["test_baseline/p_e"] == pytest.approx(error_rates_of(papers, batches).p_e)
    assert training.receiver.refiner.training

    y = batches[0].received
    noise = batches[0].noise_variance
    users = batches[0].users
    (told,) = trainer().predict(training, DataLoader(TensorDataset(y, noise, users), 2))
    (blind,) = trainer().predict(training, DataLoader(y, 2))
    assert decoded_set(told) == decoded_set(predictions[0])
    assert decoded_set(blind) == decoded_set(training.receiver.eval()(y))


def test_no_test_frame_is_trained_or_validated_on(codebook, command):
    command("simulate", *SMALL, "--users", 4, "--frames", 10, "--save-frames", "frames.npz")
    for data in (frames(test_frames=3), SavedFrames("frames.npz", test_frames=3)):
        parts = data.training_frames, data.held_out_frames, data.frames_to_test
        sent = [
            tuple(part[n].frame.messages[0].tolist())
            for part in (make(codebook) for make in parts)
            for n in range(len(part))
        ]
        assert len(sent) == len(set(sent)) >= 10
    with pytest.raises(InputError, match="give `test_frames`"):
        trainer().test(
            ReceiverTraining(Receiver(codebook, refiner=NormedRefiner())), SavedFrames("frames.npz")
        )


def test_load_from_checkpoint_restores_the_training_from_a_path_alone(codebook):
    detector = UnfoldedDetector(2).requires_grad_(False)
    refiner = NormedRefiner(6)
    refiner.net[1].eval()
    receiver = Receiver(LearnedCodebook(codebook, ["pilots"]), detector, refiner=refiner)
    training = ReceiverTraining(receiver, 0.02, 2, loss_weights={"bits": 3}, baseline="unfolded")
    saver = ModelCheckpoint(".", "mine", save_on_train_epoch_end=False)
    trainer(max_steps=2, enable_checkpointing=True, callbacks=[saver]).fit(training, frames())
    with warnings.catch_warnings(action="error"):
        loaded = ReceiverTraining.load_from_checkpoint("mine.ckpt")
    assert dict(loaded.hparams) == dict(training.hparams)
    assert (loaded.rounds, loaded.loss_weights, loaded.baseline.name) == (
        2,
        {"bits": 3},
        "unfolded",
    )
    for read in (
        lambda model: [values.requires_grad for values in model.receiver.parameters()],
        lambda model: [part.training for part in model.receiver.modules()],
        lambda model: trainer().test(model, frames(test_frames=2), verbose=False),
    ):
        assert read(loaded) == read(training)
    torch.testing.assert_close(loaded.receiver.state_dict(), receiver.state_dict(), rtol=0, atol=0)
    assert ReceiverTraining.load_from_checkpoint("mine.ckpt", rounds=1).rounds == 1
    assert (
        ConfiguredTraining.load_from_checkpoint("mine.ckpt").receiver.codebook.checksum()
        == receiver.codebook.checksum()
    )


def test_loading_warns_of_a_custom_loss_unless_it_is_passed_again(codebook):
    training = ReceiverTraining(Receiver(codebook, refiner=NormedRefiner()), loss=short_llrs)
    lightning_trainer = trainer()
    lightning_trainer.validate(training, frames(), verbose=False)
    lightning_trainer.save_checkpoint("mine.ckpt")
    with pytest.warns(UserWarning, match="trained with its own loss"):
        ReceiverTraining.load_from_checkpoint("mine.ckpt")
    with warnings.catch_warnings(action="error"):
        assert ReceiverTraining.load_from_checkpoint("mine.ckpt", loss=short_llrs).loss


def test_one_stage_and_plain_checkpoints_load_as_a_receiver_training(codebook):
    one_stage = RefinerTraining(NormedRefiner(), "unfolded", "small", steps_per_frame=1)
    lightning_trainer = trainer(max_steps=1)
    lightning_trainer.fit(one_stage, frames())
    lightning_trainer.save_checkpoint("one.ckpt")
    save_checkpoint(one_stage.receiver(), "plain.ckpt")
    for path, learning in {"one.ckpt": False, "plain.ckpt": True}.items():
        receiver = ReceiverTraining.load_from_checkpoint(path).receiver
        torch.testing.assert_close(receiver.state_dict(), one_stage.receiver().state_dict())
        assert next(receiver.detector.parameters()).requires_grad == learning


@pytest.mark.parametrize(
    "fixed", ["frozen", "stage", "layer", "layer of a loaded stage", "nothing"]
)
@pytest.mark.filterwarnings("ignore:.*eval mode")
def test_running_statistics_do_not_change_in_frozen_or_eval_mode_layers(codebook, fixed):
    save_checkpoint(Receiver(codebook, refiner=NormedRefiner()), "mine.ckpt")
    receiver = Receiver(
        codebook, UnfoldedDetector(2), refiner="mine.ckpt" if "loaded" in fixed else NormedRefiner()
    )
    stage = receiver.refiner
    norm = stage.net[1]
    if fixed == "frozen":
        stage.requires_grad_(False)
    elif fixed == "stage":
        stage.eval()
    elif fixed != "nothing":
        norm.eval()
    modes = [part.training for part in stage.modules()]
    before = copy.deepcopy(stage)
    trainer(max_epochs=2).fit(ReceiverTraining(receiver), frames(frames_per_epoch=2))
    assert [part.training for part in stage.modules()] == modes
    assert torch.equal(norm.running_mean, before.net[1].running_mean) == (fixed != "nothing")
    assert torch.equal(stage.steps, before.steps) == (fixed == "frozen")


def test_training_a_stage_with_dropout_in_eval_mode_gives_a_warning(codebook):
    with pytest.warns(UserWarning, match="the refiner is in eval mode"):
        trainer(max_steps=1).fit(
            ReceiverTraining(Receiver(codebook, refiner=NormedRefiner().eval())), frames()
        )


@pytest.mark.parametrize(
    ("interval", "validations"),
    [
        ({"num_sanity_val_steps": 1}, 3),
        ({"check_val_every_n_epoch": 2}, 2),  # One of them follows the last step.
        ({"val_check_interval": 0.5}, 6),
        ({"check_val_every_n_epoch": None, "val_check_interval": 3}, 2),
    ],
    ids=str,
)
def test_a_plateau_scheduler_steps_once_for_each_validation(codebook, interval, validations):
    training = ReceiverTraining(
        Receiver(codebook, refiner=NormedRefiner()), rounds=1, scheduler=ReduceLROnPlateau
    )
    lightning_trainer = trainer(max_epochs=3, **interval)
    lightning_trainer.fit(training, frames(frames_per_epoch=4))
    assert lightning_trainer.lr_scheduler_configs[0].scheduler.last_epoch == validations
    assert lightning_trainer.check_val_every_n_epoch == interval.get("check_val_every_n_epoch", 1)


def read_tags_and_hyperparameters(folder):
    """Return the scalars' tags and the hyperparameters that TensorBoard finds in a run's folder."""
    events = EventAccumulator(str(folder)).Reload()
    content = events.PluginTagToContent("hparams")[SESSION_START_INFO_TAG]
    given = parse_session_start_info_plugin_data(content).hparams.items()
    return events.Tags()["scalars"], {key: getattr(v, v.WhichOneof("kind")) for key, v in given}


@pytest.mark.parametrize("batches", [0, 1])
def test_tensorboard_shows_arguments_and_layers_after_one_step(codebook, batches):
    receiver = Receiver(codebook, UnfoldedDetector(20), refiner=NormedRefiner(6))
    options = {"logger": TensorBoardLogger("."), "callbacks": [Monitor(())]}
    lightning_trainer = trainer(max_steps=1, limit_val_batches=batches, **options)
    lightning_trainer.fit(ReceiverTraining(receiver), frames())
    tags, hparams = read_tags_and_hyperparameters(lightning_trainer.log_dir)
    assert {
        "refiner": "NormedRefiner",
        "refiner.width": 6,
        "detector.layers": 20,
    }.items() <= hparams.items()
    shown = {tag.removeprefix("parameters/") for tag in tags if tag.startswith("parameters/")}
    assert len([tag for tag in shown if tag.startswith("refiner")]) == 3 * batches
    assert any(tag.endswith("/layer_20") for tag in shown) == bool(batches)


def test_a_short_command_line_run_writes_a_best_checkpoint_that_can_be_tested(command):
    Path("run.yaml").write_text(
        "model: {receiver: unfolded, scheme: small, learn: [spreading], freeze: [refiner]}\n"
        "data: {training: [{users: 6, ebn0_db: 0, antennas: 8}], test_frames: 2}\n"
        "trainer: {max_steps: 2, check_val_every_n_epoch: 3}\n"
        "optimizer: Adam\n"
        "lr_scheduler: {class_path: ReduceLROnPlateau, init_args: {monitor: validation/loss}}\n"
    )
    command("train", "receiver", "fit", "--config", "run.yaml", "--data.validation_frames", 1)
    (best,) = Path("runs").rglob("best.ckpt")
    assert read_tags_and_hyperparameters(best.parents[1])[1]["codebook.learn"] == "('spreading',)"
    assert Receiver.preset(best).codebook.learn == ("spreading",)
    assert "test/p_e" in command(
        "train", "receiver", "test", "--config", "run.yaml", "--ckpt_path", best
    )


@given(st.integers(1, 3), st.integers(3, 12), st.integers(1, 16))
def test_every_condition_is_measured_at_any_batch_size(kinds, count, size):
    conditions = [Condition(3, 0.0, 2 + n) for n in range(kinds)]
    codebook = Codebook(Scheme.small())

    def summarise_frames(size):
        """Return the antennas and the first sample of each test frame, at this batch size."""
        data = SimulatedFrames(conditions, batch_size=size, test_frames=count)
        batches = Batches(data.frames_to_test(codebook), size)
        return sorted(
            (y.shape[-1], y[0, 0].real.item()) for batch in batches for y in batch.received
        )

    assert summarise_frames(size) == summarise_frames(1)
    assert [antennas for antennas, _ in summarise_frames(1)] == sorted(
        2 + n % kinds for n in range(count)
    )


def test_too_few_frames_for_the_conditions_get_a_warning(codebook):
    with pytest.warns(UserWarning, match="only the first 1 of 2 conditions"):
        SimulatedFrames([Condition(3, 0.0)] * 2, validation_frames=1).held_out_frames(codebook)


@pytest.mark.parametrize("limit", [{"max_steps": 5}, {"max_epochs": 3}], ids=str)
@pytest.mark.parametrize("when", [{}, {"every_n_train_steps": 1}], ids=["epoch", "step"])
def test_a_resumed_run_goes_on_with_the_next_frames(codebook, limit, when):
    def batch_numbers(callbacks=(), **options):
        """Train a new receiver, and return the number of each batch that it got."""
        seen = []
        spy = LambdaCallback(on_train_batch_start=lambda t, m, batch, n: seen.append(batch.number))
        training = ReceiverTraining(Receiver(codebook, refiner=NormedRefiner()), rounds=1)
        lightning_trainer = trainer(
            **limit, enable_checkpointing=bool(callbacks), callbacks=[spy, *callbacks]
        )
        lightning_trainer.fit(training, frames(frames_per_epoch=4, validation_frames=1), **options)
        return seen

    unbroken = batch_numbers([ModelCheckpoint("saved", "{step}", save_top_k=-1, **when)])
    first = min(Path("saved").iterdir())
    assert batch_numbers(ckpt_path=first) == unbroken[int(first.stem[-1]) :]


class KeywordForwardingTraining(ReceiverTraining):
    """A subclass that has an argument of its own, and passes all others on to its base."""

    def __init__(self, receiver, alpha=1.0, **others):
        super().__init__(receiver, **others)


def test_a_subclass_that_passes_its_arguments_on_loads(codebook):
    lightning_trainer = trainer(max_steps=1)
    lightning_trainer.fit(
        KeywordForwardingTraining(Receiver(codebook, refiner=NormedRefiner()), rounds=2), frames()
    )
    lightning_trainer.save_checkpoint("mine.ckpt")
    assert KeywordForwardingTraining.load_from_checkpoint("mine.ckpt").rounds == 2


def test_weights_are_not_mixed_with_the_tables_of_another_codebook(codebook):
    other = Codebook(codebook.scheme, 5)
    for make, noticed in (
        (LearnedCodebook, pytest.raises(InputError, match="another codebook")),
        (copy.copy, pytest.warns(UserWarning, match="another codebook")),
    ):
        saved, later = (
            ReceiverTraining(Receiver(make(b), refiner=NormedRefiner())) for b in (codebook, other)
        )
        lightning_trainer = trainer(max_steps=1)
        lightning_trainer.fit(saved, frames())
        lightning_trainer.save_checkpoint("mine.ckpt")
        with noticed:
            trainer().test(later, frames(test_frames=1), "mine.ckpt", verbose=False)


def test_a_frozen_part_of_a_stage_keeps_its_statistics(codebook):
    stage = NormedRefiner()
    stage.net.requires_grad_(False)
    trainer(max_steps=1).fit(ReceiverTraining(Receiver(codebook, refiner=stage)), frames())
    assert stage.net[1].num_batches_tracked == 0
