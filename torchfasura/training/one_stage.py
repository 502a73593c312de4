"""`ReceiverTraining` for one stage that a config names, with several steps on each frame."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.limits import MAX_USERS
from torchfasura.core.plain import is_plain, to_plain
from torchfasura.core.state import preserve_modes
from torchfasura.experiments.diagnostics.traced_rounds import pair_rounds_with_truth
from torchfasura.metrics import Truth
from torchfasura.receiver import Call, Decoded, Receiver
from torchfasura.scheme import Codebook
from torchfasura.serialization._object_format.blueprints import blueprint, verified_copy
from torchfasura.serialization.codebooks import CodebookId, choose_codebook, resolve_scheme
from torchfasura.serialization.recipes import Recipe
from torchfasura.serialization.stage_specs import build_stage, names_a_file
from torchfasura.training import losses
from torchfasura.training.batches import Batch, Sample
from torchfasura.training.objective import mean_losses, watch, weights_for
from torchfasura.training.old_runs import upgrade_one_stage_run
from torchfasura.training.replay import Replay
from torchfasura.training.whole_receiver import ReceiverTraining

Described = str | dict[str, Any]
MOST_GRADIENT_NORM = 1.0  # unless the trainer sets another


class StageTraining(ReceiverTraining):
    """Trains one stage. It decodes each frame once, and takes several steps on its rounds.

    Each step learns from one round, which is cheaper than a new frame for every step.

    Args:
        stage: The module to train: a class path, {class_path, init_args}, a checkpoint or
            shipped:NAME.
        receiver: The receiver around it: a preset, a YAML file, or a mapping like that file.
        scheme: A scheme's name, or a mapping of `Scheme` fields. By default that of the receiver's
            codebook, if it has one, or else `paper`, which has the 16-bit CRC here.
        codebook_seed: Seed of the codebook to train on. By default the receiver's too, or else 1.
        baseline: The receiver to show beside it, on the same validation frames.
        learning_rate: Adam's, at the start of a cosine decay over the whole run.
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
        scheme: Described | None = None,
        codebook_seed: int | None = None,
        baseline: str = "paper",
        learning_rate: float = 0.01,
        steps_per_frame: int = 3,
        training_rounds: int = 6,
        loss_weights: dict[str, float] | None = None,
    ) -> None:
        check_integer("steps_per_frame", steps_per_frame, 1, 1000)
        check_integer("training_rounds", training_rounds, 1, 1000)
        module, recipe = build_stage(stage, self.slot), Recipe.of(receiver)
        if not list(module.parameters()):
            raise InputError(f"{type(module).__name__} has no parameters to train")
        if module is not stage:  # one from a file comes in eval mode
            module.train()
        whole = recipe.changed(**{self.slot: stage}) if names_a_file(stage) else recipe
        codebook = _codebook_for(whole, scheme, codebook_seed)
        around = Receiver.preset(recipe, codebook, **{self.slot: module})
        super().__init__(around, learning_rate, training_rounds, self._replayed, None, baseline)
        self.recipe, self.scheme, self.make_optimizer = recipe, codebook.scheme, self._adam
        self.weights = weights_for(module, self.default_weights, loss_weights)
        # A subclass that has its own `training_step` steps the optimiser itself.
        self.automatic_optimization = type(self).training_step is StageTraining.training_step
        self._own_objects = []
        self._waiting: list[list[Call]] = []
        self.save_hyperparameters(logger=False)
        # Live objects would make the checkpoint unsafe to load.
        scheme = scheme if isinstance(scheme, str | None) else asdict(self.scheme)
        given = {"stage": stage, "receiver": receiver, "scheme": scheme, "baseline": baseline}
        for name, value in given.items():
            self.hparams[name] = value if is_plain(to_plain(value)) else _shown(value)

    @property
    def stage(self) -> Any:
        """The module that is trained."""
        return self.stages[self.slot]

    def losses(self, arguments: tuple[Any, ...], truth: Truth) -> dict[str, Tensor]:
        """Call the stage with the `arguments` of one round, and give the parts of its loss."""
        raise NotImplementedError

    def receiver(self, name: str = "validation") -> Receiver:  # type: ignore[override]
        """The receiver around the stage, or the `baseline`, on this module's device."""
        if name != "training":
            return self.placed(name)
        return Receiver.preset(self.placed(), max_rounds=self.rounds)

    def watch(self, name: str, sample: Sample | Batch) -> tuple[Decoded, list[Call]]:
        """Decode without gradients, and record what each stage was given."""
        batch = Batch.of([sample]) if isinstance(sample, Sample) else sample
        return watch(self.receiver(name), batch)

    def own_slots(self) -> Sequence[str]:
        return [self.slot]

    def batch_losses(self, batch: Batch, calls: list[Call]) -> dict[str, Tensor]:
        early = [call for call in calls if call.round.number <= self.rounds]
        means = mean_losses(self.placed(), early, batch.truth, self.loss)
        return {name: self.weights[name] * mean for name, mean in means.items()}

    def calls_to_learn_from(self, batch: Batch) -> list[Call]:
        if not self._waiting:
            with preserve_modes(others := self._others()):
                others.eval()
                calls = super().calls_to_learn_from(batch)
            if self._finds_rate():  # whose losses must be alike from step to step
                return calls
            # The frame's number picks the rounds, so that a resumed run repeats an unbroken one.
            generator, steps = torch.Generator().manual_seed(batch.number), self._steps()
            rounds = [each for each, _ in pair_rounds_with_truth(self.placed(), calls, batch.truth)]
            order = torch.randperm(len(rounds), generator=generator).repeat(steps)
            self._waiting = [rounds[number] for number in order[:steps].tolist()]
        return self._waiting.pop(0)

    def training_step(self, sample: Batch, position: int = 0) -> Any:
        if self.automatic_optimization:
            return super().training_step(sample)
        optimizer: Any = self.optimizers()
        for _ in range(self._steps()):
            optimizer.zero_grad()
            self.manual_backward(super().training_step(sample))
            self.configure_gradient_clipping(optimizer)
            optimizer.step()
        self.lr_schedulers().step()  # type: ignore[union-attr]
        return None

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, closure: Any = None
    ) -> None:
        optimizer.step(closure=closure)
        counted = self.trainer.fit_loop.epoch_loop.automatic_optimization.optim_progress.optimizer
        while self._waiting:  # each call of the closure takes the next round
            optimizer.zero_grad()
            counted.step.increment_completed()
            counted.step.increment_ready()
            optimizer.step(closure=closure)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._waiting = []

    def configure_gradient_clipping(
        self,
        optimizer: Optimizer,
        gradient_clip_val: Any = None,
        gradient_clip_algorithm: Any = None,
    ) -> None:
        most = MOST_GRADIENT_NORM if gradient_clip_val is None else gradient_clip_val
        self.clip_gradients(optimizer, most, gradient_clip_algorithm)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        upgrade_one_stage_run(checkpoint, self.slot)
        super().on_load_checkpoint(checkpoint)

    def _steps(self) -> int:
        """The rate finder wants a new rate, and so a new batch, for every step."""
        return 1 if self._finds_rate() else self.hparams["steps_per_frame"]

    def _finds_rate(self) -> bool:
        return any(type(each).__name__ == "_LRCallback" for each in self.trainer.callbacks)  # type: ignore[attr-defined]

    def _others(self) -> nn.Module:
        return nn.ModuleList(part for part in self.placed().children() if part is not self.stage)

    def _replayed(self, replay: Replay) -> dict[str, Tensor]:
        return self.losses(replay.calls[self.slot].arguments, replay.truth)

    def _adam(self, _: object) -> Optimizer:
        return torch.optim.Adam(self.stage.parameters(), self.learning_rate, (0.9, 0.99))


def _codebook_for(recipe: Recipe, scheme: Described | None, seed: int | None) -> Codebook:
    """The codebook to train on. Without a `scheme` or `seed`, it is the receiver's own if any."""
    default = CodebookId(resolve_scheme("paper", MAX_USERS), 1)
    if recipe.knows_codebook:
        default = CodebookId.of(recipe.own_codebook())
    named = None if scheme is None else resolve_scheme(scheme, MAX_USERS)
    return choose_codebook(default, named, seed).codebook()


def _shown(value: Any) -> Any:
    """A live stage as a config would name it, if one can. Anything else by its class alone."""
    if isinstance(value, nn.Module):
        with suppress(InputError):
            spec = {key: part for key, part in blueprint(value).items() if key != "edits"}
            verified_copy(value, spec)
            return spec if is_plain(spec) else type(value).__name__
    return type(value).__name__


class DetectorTraining(StageTraining):
    """Trains a detector whose scores are logits of activity, on its whole shortlist."""

    slot = "detector"
    default_weights: ClassVar = losses.DETECTOR_WEIGHTS

    def losses(self, arguments: tuple[Any, ...], truth: Truth) -> dict[str, Tensor]:
        return losses.detector_losses(arguments[0], self.stage(*arguments), truth)


class RefinerTraining(StageTraining):
    """Trains a refiner on its LLRs, its channels, its scores and its review of the decoder's words.

    After the first round the LLRs' loss is called `later_bits`. A refiner that listens to the
    decoder must give it no weight, as `NeuralRefiner` does, or it learns to echo the decoder.
    """

    slot = "refiner"
    default_weights: ClassVar = losses.REFINER_WEIGHTS

    def losses(self, arguments: tuple[Any, ...], truth: Truth) -> dict[str, Tensor]:
        round, refined = arguments[0], self.stage(*arguments)
        with torch.no_grad():
            words = self.receiver().decoder(round, refined.unsettled, refined.llrs)
        return losses.refiner_losses(round, refined, words, truth)
