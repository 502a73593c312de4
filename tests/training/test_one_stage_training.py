"""Training one stage, from the command line and from Python."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml
from helpers import ROOT, SMALL, as_set, decoded_set, frame_of
from lightning.pytorch.tuner import Tuner
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.optim.lr_scheduler import ConstantLR
from trainable import frames, trainer

from torchfasura import Codebook, InputError, Receiver, Scheme
from torchfasura.learned import NeuralRefiner, UnfoldedDetector
from torchfasura.serialization.checkpoints import read_checkpoint
from torchfasura.training import (
    Condition,
    DetectorTraining,
    ReceiverTraining,
    RefinerTraining,
    SimulatedFrames,
)


def write_config(stage, epochs=2, **model):
    """Write train.yaml for a short training of `stage`, and return the arguments that fit it."""
    condition = {"users": [8, 16], "ebn0_db": [-4.0, -2.0], "antennas": 8}
    config = {
        "model": {"stage": stage, "scheme": "small", "steps_per_frame": 1, **model},
        "data": {"training": [condition], "frames_per_epoch": 4, "validation_frames": 2},
        "trainer": {"max_epochs": epochs, "default_root_dir": "runs", "accelerator": "cpu"},
    }
    Path("train.yaml").write_text(yaml.safe_dump(config), "utf-16")
    return ["fit", "--config", "train.yaml", "--trainer.enable_progress_bar", "false"]


def checkpoint_path(version=0, name="last"):
    """Return the path of the checkpoint `name` of the run with this version number."""
    return Path(f"runs/lightning_logs/version_{version}/checkpoints/{name}.ckpt")


def flat_weights(path):
    """Return all values of a checkpoint's `state_dict` as one vector."""
    return torch.cat([value.flatten() for value in read_checkpoint(path)["state_dict"].values()])


@pytest.mark.parametrize(
    ("slot", "stage"), [("detector", "NeuralDetector"), ("refiner", "NeuralRefiner")]
)
def test_a_trained_stage_is_logged_and_goes_straight_into_use(command, codebook, slot, stage):
    command("train", slot, *write_config(f"torchfasura.learned.{stage}"))
    best = checkpoint_path(name="best")
    assert str(best) in command.output
    assert torch.load(best, weights_only=True)["torchfasura"]["version"] == 4
    assert best.stat().st_size < 200_000
    assert flat_weights(best)[0] != 0

    events = EventAccumulator(str(best.parents[1])).Reload()
    scalars = set(events.Tags()["scalars"])
    assert {"loss/total", "validation/detector_recall", "channel_nmse/layer_1"} <= scalars
    assert {
        f"{w}/{r}" for w in ("validation", "baseline") for r in ("p_md", "p_fa", "p_e")
    } <= scalars
    assert any(name.startswith("parameters/") for name in scalars)
    figures = {"figures/scores", "figures/constellation", "0_error_rate/p_e_against_ebn0"}
    assert set(events.Tags()["images"]) == figures
    assert events.PluginTagToContent("hparams")

    frame = frame_of(codebook)
    with pytest.warns(UserWarning, match=r"another codebook \(small, seed 0\)"):
        Receiver(Codebook(Scheme.small(), seed=1), **{slot: best})
    decoded = Receiver(codebook, **{slot: best})(frame.received, frame.noise_variance, 8)
    assert decoded_set(decoded) == as_set(frame.messages)
    easy = [*SMALL, "--users", 4, "--ebn0-db", 6, "--frames", 2]
    assert json.loads(command("simulate", "--receiver", best, *easy, "--json"))["p_e"] == 0
    assert "no difference" in command("compare", "paper", best, *easy, "--thresholds", "false")


def test_a_damaged_or_unsuitable_checkpoint_is_refused_with_its_cause(command, refusal, codebook):
    arguments = write_config("torchfasura.learned.UnfoldedDetector", epochs=1)
    command("train", "detector", *arguments)
    with pytest.raises(InputError, match="holds a detector, not a refiner"):
        Receiver(codebook, refiner=checkpoint_path())
    with pytest.raises(InputError, match="trained for a scheme with message_bits 40"):
        Receiver(Codebook(Scheme(30, 10, 320, 128, 3, 128, 12)), detector=checkpoint_path())
    Path("cut.ckpt").write_bytes(checkpoint_path().read_bytes()[:3000])
    torch.save({"state_dict": {}, "torchfasura": {"version": 99}}, "later.ckpt")
    torch.save({"state_dict": {}, "torchfasura": {"version": 1}}, "empty.ckpt")
    torch.save({"state_dict": Path()}, "pickled.ckpt")
    causes = {"cut": "truncated", "later": "upgrade", "empty": "not a", "pickled": "more than"}
    for name, cause in causes.items():
        assert cause in refusal("simulate", "--receiver", f"{name}.ckpt")
    command("train", "detector", *arguments, "--ckpt_path", "pickled.ckpt", status=2)
    assert "more than weights" in command.errors


def test_resuming_gives_the_weights_of_an_unbroken_run(command):
    arguments = ["train", "refiner", *write_config("torchfasura.learned.NeuralRefiner", epochs=3)]
    every_epoch = {"save_top_k": -1, "filename": "{epoch}", "monitor": "validation/p_md"}
    every_epoch["save_on_train_epoch_end"] = True
    keep = json.dumps({"class_path": "ModelCheckpoint", "init_args": every_epoch})
    command(*arguments, "--trainer.callbacks+", keep)
    command(*arguments, "--ckpt_path", checkpoint_path(name="epoch=0"), "--data.workers", 1)
    assert torch.equal(flat_weights(checkpoint_path(1)), flat_weights(checkpoint_path(0)))
    assert not torch.equal(
        flat_weights(checkpoint_path(1)), flat_weights(checkpoint_path(name="epoch=0"))
    )


def test_ddp_gives_every_rank_and_worker_its_own_frames(monkeypatch, exit_check):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"), prepend=os.pathsep)
    arguments = [
        *write_config("stages_under_test.FrameLoggingDetector", training_rounds=1),
        "--data.workers",
        "2",
    ]
    arguments += ["--trainer.devices", "2", "--trainer.strategy", "ddp"]
    finished = subprocess.run(
        [sys.executable, ROOT / "train" / "detector.py", *arguments], capture_output=True, text=True
    )
    assert finished.returncode == 0, finished.stderr
    seen = [Path(f"seen-{rank}.txt").read_text().split() for rank in (0, 1)]
    assert (len(seen[0]), len({*seen[0], *seen[1]})) == (4, 8)
    assert flat_weights(checkpoint_path()).any()


def test_double_precision_trains_and_half_is_refused(command):
    arguments = ["train", "refiner", *write_config("torchfasura.learned.NeuralRefiner", epochs=1)]
    command(*arguments, "--trainer.precision", "64-true")
    assert flat_weights(checkpoint_path()).dtype == torch.float64
    command(*arguments, "--trainer.precision", "bf16-mixed", status=2)
    assert "use 32-true or 64-true" in command.errors


def test_a_loss_that_is_not_finite_stops_the_run_and_keeps_the_last_checkpoint(command):
    command("train", "detector", *write_config("stages_under_test.DivergingDetector"), status=1)
    assert "not finite at step 5" in command.errors
    assert read_checkpoint(checkpoint_path())["global_step"] == 4
    assert flat_weights(checkpoint_path()).isfinite().all()


def test_a_stage_without_parameters_is_refused(command):
    command("train", "detector", *write_config("torchfasura.stages.EnergyDetector"), status=2)
    assert "no parameters" in command.errors


@pytest.mark.parametrize("given", [None, {"later_bits": 0.5}])
def test_one_stage_and_whole_receiver_training_give_the_same_losses(given):
    one_stage = RefinerTraining(NeuralRefiner(2, 1), scheme="small", loss_weights=given)
    whole = ReceiverTraining(one_stage.receiver(), rounds=one_stage.rounds, loss_weights=given)
    batch = next(SimulatedFrames([Condition(30, -3.0, 8)]).batches(one_stage.cpu_codebook))
    calls = one_stage.watch("training", batch)[1]
    losses = one_stage.batch_losses(batch, calls)
    torch.testing.assert_close(losses, whole.batch_losses(batch, calls))
    assert (losses["later_bits"] > 0) == bool(given)


def test_the_rate_finder_gets_a_loss_for_every_rate():
    training = DetectorTraining(UnfoldedDetector(2), scheme="small", training_rounds=1)
    finder = Tuner(trainer(max_epochs=9, limit_val_batches=0))
    search = finder.lr_find(training, frames(), num_training=16, early_stop_threshold=None)
    assert len(search.results["loss"]) == 16
    assert training.learning_rate == search.suggestion()


def test_a_subclass_that_overrides_training_step_learns_the_same_weights():
    class Counting(DetectorTraining):
        """Counts its batches in an overridden `training_step`."""

        frames = 0

        def training_step(self, sample, position):
            super().training_step(sample, position)
            self.frames += 1

    stages = UnfoldedDetector(2), UnfoldedDetector(2)
    for kind, stage in zip((DetectorTraining, Counting), stages, strict=True):
        training = kind(stage, scheme="small")
        training.make_scheduler = lambda optimizer: ConstantLR(optimizer, 1.0)
        lightning_trainer = trainer(max_epochs=1, limit_val_batches=0)
        lightning_trainer.fit(training, frames())
        assert lightning_trainer.global_step == 4 * 3
    assert training.frames == 4
    assert stage.activity_bias.any()
    torch.testing.assert_close(*(stage.state_dict() for stage in stages))
