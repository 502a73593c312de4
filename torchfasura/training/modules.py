"""Lightning modules that train one stage inside a whole receiver."""

import copy
import math
from typing import Any, ClassVar

import torch
from lightning import LightningModule
from torch import Tensor, nn

from torchfasura.core.errors import InputError, check_integer, check_number
from torchfasura.core.limits import MAX_USERS
from torchfasura.experiments.diagnosis import Call, watching
from torchfasura.experiments.setup import resolve_scheme, seeded_codebook
from torchfasura.files.config import known_keys
from torchfasura.files.modules import build_module, module_spec
from torchfasura.metrics import Truth
from torchfasura.metrics.error_rates import ErrorRates
from torchfasura.receiver import Decoded, Receiver
from torchfasura.receiver.checkpoints import describe
from torchfasura.receiver.recipes import Recipe
from torchfasura.scheme import Codebook
from torchfasura.training import losses
from torchfasura.training.data import Sample

Described = str | dict[str, Any]


class StageTraining(LightningModule):
    """Decodes each frame with the stage in place, then learns from some of the rounds that it met.

    So it meets what it will meet in use: later rounds, false candidates and wrong decisions.

    Args:
        stage: The module to train: a class path, or {class_path, init_args}.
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
        receiver: str | dict[str, str | int | Described] = "paper",
        scheme: Described = "paper",
        codebook_seed: int = 1,
        baseline: str = "paper",
        learning_rate: float = 0.01,
        steps_per_frame: int = 3,
        training_rounds: int = 6,
        loss_weights: dict[str, float] | None = None,
    ) -> None:
        super().__init__()
        check_number("learning_rate", learning_rate, 0, 100)
        check_integer("steps_per_frame", steps_per_frame, 1, 1000)
        check_integer("training_rounds", training_rounds, 1, 1000)
        self.save_hyperparameters(logger=False)
        self.automatic_optimization = False
        self.stage = build_module(stage)
        if not list(self.stage.parameters()):
            raise InputError(f"{type(self.stage).__name__} has no parameters to train")
        self.recipe, self.baseline = Recipe.of(receiver), Recipe.of(baseline)
        self.weights = self.default_weights | known_keys(
            loss_weights or {}, self.default_weights, "loss"
        )
        self.scheme = resolve_scheme(scheme, MAX_USERS)
        self.rates = nn.ModuleDict({"validation": ErrorRates(), "baseline": ErrorRates()})
        # In a plain dict, so that the other stages stay out of the checkpoint and of DDP.
        self.receivers: dict[str, Receiver] = {}
        self._baseline_results: dict[int, Decoded] = {}

    @property
    def cpu_codebook(self) -> Codebook:
        """Not a submodule, so that DDP does not broadcast it."""
        return seeded_codebook(self.scheme, self.hparams["codebook_seed"])

    def losses(self, arguments: tuple[Any, ...], truth: Truth) -> dict[str, Tensor]:
        """Call the stage with the `arguments` of one round, and give the parts of its loss."""
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        if str(self.trainer.precision) not in ("32-true", "64-true"):
            raise InputError(
                f"precision {self.trainer.precision} has no complex arithmetic: "
                "use 32-true or 64-true"
            )
        if (self.trainer.max_epochs or 0) < 1:
            raise InputError("set trainer.max_epochs: the learning rate decays over that many")

    def receiver(self, name: str = "validation") -> Receiver:
        """The receiver around the stage, or the `baseline`, on this module's device."""
        if not self.receivers:
            codebook = self.cpu_codebook
            if self.device.type != "cpu":
                codebook = copy.deepcopy(codebook).to(self.device)
            around = self.recipe.changed(**{self.slot: self.stage})
            self.receivers["baseline"] = Receiver.preset(self.baseline, codebook).eval()
            self.receivers["validation"] = Receiver.preset(around, codebook).eval()
            self.receivers["training"] = Receiver.preset(around, codebook).eval()
            self.receivers["training"].max_rounds = self.hparams["training_rounds"]
            self.stage.train(self.training)
        return self.receivers[name]

    def watch(self, name: str, sample: Sample) -> tuple[Decoded, list[Call]]:
        """Decode a frame without gradients, and record what each stage was given."""
        frame, receiver = sample.frame, self.receiver(name)
        received = frame.received.to(torch.promote_types(self.dtype, torch.complex64))  # type: ignore[arg-type]
        with torch.no_grad(), watching(receiver) as calls:
            return receiver(received[None], frame.noise_variance, len(frame.messages)), calls

    def training_step(self, sample: Sample, position: int) -> None:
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
            parts = self.losses(calls[call].arguments, Truth.of([sample.frame]))
            total = torch.stack([self.weights[name] * part for name, part in parts.items()]).sum()
            # A round may leave some parameters out, which DDP does not allow.
            loss = total + 0 * sum(parameter.sum() for parameter in self.stage.parameters())
            optimiser.zero_grad()
            self.manual_backward(loss)
            size = nn.utils.clip_grad_norm_(self.stage.parameters(), 1.0)
            if not (loss + size).isfinite():
                raise FloatingPointError(
                    f"the loss or its gradient is not finite at step {self.global_step}. The "
                    "last checkpoint is kept: lower the learning rate, or guard your variances"
                )
            optimiser.step()
        self.log_dict({f"loss/{name}": part for name, part in parts.items()}, batch_size=1)
        self.log("loss/total", loss, prog_bar=True, batch_size=1)

    def validation_step(self, sample: Sample) -> list[Call]:  # type: ignore[override]
        decoded, calls = self.watch("validation", sample)
        if sample.number not in self._baseline_results:
            self._baseline_results[sample.number] = self.watch("baseline", sample)[0]
        rates: Any = self.rates
        rates["validation"].update(decoded, sample.frame.messages[None])
        rates["baseline"].update(self._baseline_results[sample.number], sample.frame.messages[None])
        return calls

    def on_validation_epoch_end(self) -> None:
        for name, metric in self.rates.items():
            assert isinstance(metric, ErrorRates)
            values = metric.compute()
            for rate in ("p_md", "p_fa", "p_e"):
                value = values[rate].to(self.device)
                self.log(f"{name}/{rate}", value, prog_bar=rate == "p_e", sync_dist=True)
            metric.reset()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.stage.parameters(), betas=(0.9, 0.99))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        settings = self.recipe.changed(**{self.slot: self.stage}).settings
        around = {
            k: dict(v) if isinstance(v, dict) else v for k, v in settings.items() if k != self.slot
        }
        stage = module_spec(self.hparams["stage"])
        checkpoint.update(describe(self.slot, stage, self.scheme, around))


class DetectorTraining(StageTraining):
    """Trains a detector whose scores are logits of activity, on its whole shortlist."""

    slot = "detector"
    default_weights: ClassVar = {"activity": 1.0}

    def losses(self, arguments: tuple[Any, ...], truth: Truth) -> dict[str, Tensor]:
        found = self.stage(*arguments)
        return {"activity": losses.activity_loss(arguments[0], found.shortlist or found, truth)}


class RefinerTraining(StageTraining):
    """Trains a refiner on its LLRs, its channels, its scores and its review of the decoder's words.

    After the first round the LLRs' loss is called `later_bits`. Give it no weight for a refiner
    that listens to the decoder: it would learn to echo the decoder's own errors back to it.
    """

    slot = "refiner"
    default_weights: ClassVar = {
        "bits": 1.0,
        "later_bits": 1.0,
        "channels": 1.0,
        "activity": 0.05,
        "acceptance": 0.1,
    }

    def losses(self, arguments: tuple[Any, ...], truth: Truth) -> dict[str, Tensor]:
        round, refined = arguments[0], self.stage(*arguments)
        # Its last layer keeps the candidates that it thinks too unlikely to decode.
        last = refined.layers[-1] if refined.layers else refined
        matched = truth.aligned_with(round, last.candidates)
        with torch.no_grad():
            words = self.receiver().decoder(round, refined.unsettled, refined.llrs)
        return {
            "bits" if round.number == 1 else "later_bits": losses.bit_loss(round, last, matched),
            "channels": losses.channel_loss(round, last, matched),
            "activity": losses.activity_loss(round, last.candidates, truth),
            "acceptance": losses.acceptance_loss(round, refined, words, truth),
        }
