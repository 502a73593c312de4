"""Training one stage that a config names, with several optimiser steps on each frame."""

import math
from dataclasses import asdict
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchfasura.building.blueprints import blueprint
from torchfasura.building.checkpoints import describe
from torchfasura.building.recipes import Recipe
from torchfasura.building.sources import build_stage, travels
from torchfasura.core.errors import InputError, check_integer, check_number
from torchfasura.core.limits import MAX_USERS
from torchfasura.core.plain import is_plain, plain
from torchfasura.experiments.diagnosis import Call
from torchfasura.experiments.setup import resolve_scheme, seeded_codebook
from torchfasura.files.config import known_keys
from torchfasura.metrics import Truth
from torchfasura.receiver import Decoded, Receiver
from torchfasura.stages import SLOTS
from torchfasura.training import losses
from torchfasura.training.base import Training
from torchfasura.training.batches import Batch, Sample
from torchfasura.training.objective import watch

Described = str | dict[str, Any]


class StageTraining(Training):
    """Decodes each frame with the stage in place, then learns from some of the rounds that it met.

    So it meets what it will meet in use: later rounds, false candidates and wrong decisions.

    Args:
        stage: The module to train: a class path, {class_path, init_args}, a checkpoint or
            shipped:NAME.
        receiver: The receiver around it: a preset, a YAML file, or a mapping like that file.
        scheme: A scheme's name, or a mapping of `Scheme` fields. `paper` has the 16-bit CRC here.
        codebook_seed: Seed of the codebook to train on.
        baseline: The receiver to show beside it, on the same validation frames.
        learning_rate: Adam's, at the start of a cosine decay over all epochs.
        steps_per_frame: Optimiser steps on each frame, each on one round.
        training_rounds: Rounds after which a training frame is left.
        loss_weights: Weights of the parts of the loss, by name, in place of the defaults.
    """

    slot: ClassVar[str]
    default_weights: ClassVar[dict[str, float]]

    def __init__(
        self,
        stage: Described,
        receiver: str | dict[str, str | int | float | Described] = "paper",
        scheme: Described = "paper",
        codebook_seed: int = 1,
        baseline: str = "paper",
        learning_rate: float = 0.01,
        steps_per_frame: int = 3,
        training_rounds: int = 6,
        loss_weights: dict[str, float] | None = None,
    ) -> None:
        check_number("learning_rate", learning_rate, 0, 100)
        check_integer("steps_per_frame", steps_per_frame, 1, 1000)
        check_integer("training_rounds", training_rounds, 1, 1000)
        module, recipe = build_stage(stage, self.slot), Recipe.of(receiver)
        if not list(module.parameters()):
            raise InputError(f"{type(module).__name__} has no parameters to train")
        codebook = seeded_codebook(resolve_scheme(scheme, MAX_USERS), codebook_seed)
        around = Receiver.preset(recipe, codebook, **{self.slot: module}).eval()
        super().__init__(around, baseline)
        self.automatic_optimization = False
        self.stage, self.recipe, self.scheme = module.train(), recipe, codebook.scheme
        self.weights = self.default_weights | known_keys(
            loss_weights or {}, self.default_weights, "loss"
        )
        # Live objects would make the checkpoint unsafe to load.
        stage = stage if isinstance(stage, str | dict) else blueprint(module)
        scheme = scheme if isinstance(scheme, str) else asdict(self.scheme)
        given = {"stage": stage, "receiver": receiver, "scheme": scheme, "baseline": baseline}
        self.save_hyperparameters(logger=False)
        for name, value in given.items():
            self.hparams[name] = value if is_plain(plain(value)) else type(value).__name__

    def losses(self, arguments: tuple[Any, ...], truth: Truth) -> dict[str, Tensor]:
        """Call the stage with the `arguments` of one round, and give the parts of its loss."""
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if (self.trainer.max_epochs or 0) < 1:
            raise InputError("set trainer.max_epochs: the learning rate decays over that many")

    def receiver(self, name: str = "validation") -> Receiver:
        """The receiver around the stage, or the `baseline`, on this module's device."""
        if name != "training":
            return self.placed(name)
        receiver = self.placed().with_parts()
        receiver.max_rounds = self.hparams["training_rounds"]
        return receiver

    def watch(self, name: str, sample: Sample | Batch) -> tuple[Decoded, list[Call]]:
        """Decode without gradients, and record what each stage was given."""
        return watch(
            self.receiver(name), Batch.of([sample]) if isinstance(sample, Sample) else sample
        )

    def batch_losses(self, batch: Batch, calls: list[Call]) -> dict[str, Tensor]:
        calls = [call for call in calls if call.slot == self.slot][
            : self.hparams["training_rounds"]
        ]
        totals = [self._total(self.losses(call.arguments, batch.truth)) for call in calls]
        return {"total": torch.stack(totals).mean()}

    def description(self) -> dict[str, Any]:
        receiver = self.receivers["validation"]
        settings = self.recipe.changed(**{self.slot: self.stage}).settings
        # A stage from another file is copied in, so that this one can be moved alone.
        held = {
            slot: getattr(receiver, slot)
            for slot in SLOTS
            if slot != self.slot and not travels(settings.get(slot))
        }
        around = {
            k: dict(v) if isinstance(v, dict) else v
            for k, v in settings.items()
            if k not in (self.slot, *held)
        }
        entry = describe(self.slot, blueprint(self.stage), self.scheme, around)
        entry["torchfasura"]["around"] = {
            s: (blueprint(m), m.state_dict()) for s, m in held.items()
        }
        return entry

    def training_step(self, sample: Batch, position: int) -> None:
        calls = [call for call in self.watch("training", sample)[1] if call.slot == self.slot]
        optimiser: Any = self.optimizers()
        epochs = self.current_epoch + position / self.trainer.num_training_batches
        decay = (1 + math.cos(math.pi * epochs / (self.trainer.max_epochs or 1))) / 2
        optimiser.param_groups[0]["lr"] = self.hparams["learning_rate"] * decay
        # The number of steps is fixed, and the rounds chosen by the frame's number, so that ranks
        # stay in step and a resumed run repeats an unbroken one.
        steps = self.hparams["steps_per_frame"]
        order = torch.randperm(len(calls), generator=torch.Generator().manual_seed(sample.number))
        for call in order.repeat(steps)[:steps].tolist():
            parts = self.losses(calls[call].arguments, sample.truth)
            loss = self.with_every_parameter(self._total(parts))
            optimiser.zero_grad()
            self.manual_backward(loss)
            self.check_finite(loss + nn.utils.clip_grad_norm_(self.stage.parameters(), 1.0))
            optimiser.step()
        self.log_dict({f"loss/{name}": part for name, part in parts.items()}, batch_size=1)
        self.log("loss/total", loss, prog_bar=True, batch_size=1)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.stage.parameters(), betas=(0.9, 0.99))

    def _total(self, parts: dict[str, Tensor]) -> Tensor:
        return torch.stack([self.weights[name] * part for name, part in parts.items()]).sum()


class DetectorTraining(StageTraining):
    """Trains a detector whose scores are logits of activity, on its whole shortlist."""

    slot = "detector"
    default_weights: ClassVar = losses.DETECTOR_WEIGHTS

    def losses(self, arguments: tuple[Any, ...], truth: Truth) -> dict[str, Tensor]:
        return losses.detector_losses(arguments[0], self.stage(*arguments), truth)


class RefinerTraining(StageTraining):
    """Trains a refiner on its LLRs, its channels, its scores and its review of the decoder's words.

    After the first round the LLRs' loss is called `later_bits`. Give it no weight for a refiner
    that listens to the decoder: it would learn to echo the decoder's own errors back to it.
    """

    slot = "refiner"
    default_weights: ClassVar = losses.REFINER_WEIGHTS

    def losses(self, arguments: tuple[Any, ...], truth: Truth) -> dict[str, Tensor]:
        round, refined = arguments[0], self.stage(*arguments)
        with torch.no_grad():
            words = self.receiver().decoder(round, refined.unsettled, refined.llrs)
        return losses.refiner_losses(round, refined, words, truth)
