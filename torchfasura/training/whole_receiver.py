"""Training any parts of a receiver, as an ordinary LightningModule."""

import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from torchfasura.core.errors import InputError, check_integer, check_number
from torchfasura.core.modules import share_parameters, uncompiled
from torchfasura.core.plain import to_plain
from torchfasura.experiments.running.links import warn_of_extra_energy
from torchfasura.learned import LearnedCodebook
from torchfasura.receiver import Call, Receiver
from torchfasura.serialization.checkpoints import read_checkpoint
from torchfasura.serialization.preset_table import PRESETS
from torchfasura.serialization.recipes import Source
from torchfasura.serialization.saving import describe_receiver
from torchfasura.training.base import Training
from torchfasura.training.batches import Batch
from torchfasura.training.objective import losses_of, watch
from torchfasura.training.reloading import check_same_tables, receiver_in_training, training_entry
from torchfasura.training.replay import PARTS, Loss, trained_slots
from torchfasura.training.summaries import arguments_of

MODAL = (
    nn.modules.dropout._DropoutNd,
    nn.modules.batchnorm._NormBase,
    nn.RNNBase,
    nn.MultiheadAttention,
)


class ReceiverTraining(Training):
    """Trains every parameter of a receiver's stages and codebook that requires a gradient.

    Each batch is decoded by the whole receiver, so a stage learns from what it will meet in use:
    later rounds, false candidates and wrong decisions.

    Args:
        receiver: The receiver to train, in place.
        learning_rate: The default optimiser's, at the start.
        rounds: How many rounds of each frame to learn from.
        loss: A function of a `Replay`, in place of `default_losses`.
        loss_weights: Weights of the losses by name, in place of the defaults.
        baseline: The receiver to show beside it, on the same validation frames. Beside a codebook
            that learns, it has its own, or else that codebook's start.
        optimizer: Makes an optimiser from parameters. By default Adam.
        scheduler: Makes a scheduler from that, to step after every optimiser step. By default a
            cosine decay over the whole run. `ReduceLROnPlateau` steps after each validation, on
            `validation/loss`.

    Example:
        >>> from torchfasura import Codebook, Receiver, Scheme
        >>> from torchfasura.learned import UnfoldedRefiner
        >>> from torchfasura.training import Condition, ReceiverTraining, SimulatedFrames
        >>> receiver = Receiver(Codebook(Scheme.small()), refiner=UnfoldedRefiner())
        >>> training = ReceiverTraining(receiver, learning_rate=0.003)
        >>> data = SimulatedFrames([Condition(users=10, ebn0_db=-2.0, antennas=8)])
        >>> training.hparams["refiner"]  # next: Trainer(max_steps=100).fit(training, data)
        'UnfoldedRefiner'
    """

    def __init__(
        self,
        receiver: Receiver,
        learning_rate: float = 0.01,
        rounds: int = 3,
        loss: Loss | None = None,
        loss_weights: Mapping[str, float] | None = None,
        baseline: Source = "paper",
        optimizer: Callable[[Iterable[Tensor]], Optimizer] | None = None,
        scheduler: Callable[[Optimizer], LRScheduler] | None = None,
    ) -> None:
        if not isinstance(receiver, nn.Module) or not isinstance(uncompiled(receiver), Receiver):
            raise InputError("ReceiverTraining takes a Receiver: Receiver(codebook, refiner=stage)")
        if not trained_slots(receiver):
            raise InputError("the receiver has no parameters that require a gradient")
        check_number("learning_rate", learning_rate, 0, 100)
        check_integer("rounds", rounds, 1, 1000)
        super().__init__(receiver, baseline, "codebook" in self.own_slots())
        parts = {slot: getattr(receiver, slot, None) for slot in self.own_slots()}
        if "codebook" in parts:  # whose tables DDP would broadcast at every step
            parts["codebook"] = share_parameters(receiver.codebook)
        self.stages = nn.ModuleDict({k: part for k, part in parts.items() if part is not None})
        self._modes: dict[nn.Module, bool] = {}
        self.learning_rate, self.rounds = float(learning_rate), int(rounds)
        self.loss, self.loss_weights = loss, loss_weights
        self.make_optimizer, self.make_scheduler = optimizer, scheduler
        settings: dict[str, Any] = {
            "learning_rate": learning_rate,
            "rounds": rounds,
            "loss_weights": loss_weights,
        }
        objects: dict[str, Any] = {"loss": loss, "optimizer": optimizer, "scheduler": scheduler}
        if isinstance(baseline, str) and baseline in PRESETS:
            settings["baseline"] = baseline
        # Only a LearnedCodebook keeps the start, on which a preset runs.
        loses_start = self.trains_codebook and not isinstance(receiver.codebook, LearnedCodebook)
        if "baseline" not in settings or loses_start:
            objects["baseline"] = baseline
        self._own_objects = [name for name, value in objects.items() if value is not None]
        self.hparams.update(to_plain(self.arguments_of_parts() | settings))

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *options: Any, **arguments: Any) -> Self:
        """The training in a checkpoint, with its receiver. `arguments` replace the saved ones."""
        wanted = inspect.signature(cls).parameters.get("receiver")
        if wanted and wanted.default is wanted.empty and "receiver" not in arguments:
            arguments["receiver"] = receiver_in_training(checkpoint_path, arguments)
            if "pytorch-lightning_version" not in read_checkpoint(checkpoint_path):
                arguments.pop("map_location", None)
                return cls(**arguments)
        return super().load_from_checkpoint(checkpoint_path, *options, **arguments)

    @property
    def receiver(self) -> Receiver:
        """The receiver, on this module's device."""
        return self.placed()

    def batch_losses(self, batch: Batch, calls: list[Call]) -> dict[str, Tensor]:
        early = [call for call in calls if call.round.number <= self.rounds]
        return losses_of(self.placed(), early, batch.truth, self.loss, self.loss_weights)

    def own_slots(self) -> Sequence[str]:
        """The parts that Lightning holds, and may train."""
        return PARTS

    def calls_to_learn_from(self, batch: Batch) -> list[Call]:
        """Decode a batch, and give the stages' calls in the rounds that this step learns from."""
        return watch(self.placed(), batch, self.rounds, self._trained())[1]

    def arguments_of_parts(self) -> dict[str, Any]:
        receiver = self.receivers["validation"]
        each = (arguments_of(slot, getattr(receiver, slot)) for slot in self._trained())
        return {key: value for arguments in each for key, value in arguments.items()}

    def description(self) -> dict[str, Any]:
        receiver, learning = self.receivers["validation"], {*self._learning()}
        entry = describe_receiver(receiver, self.stages.keys() - {"codebook"})["torchfasura"]
        training = training_entry(receiver, learning, self._modes, self._own_objects)
        return {"torchfasura": entry | {"training": training}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        for shown in self.arguments_of_parts():  # or loading would pass them to the constructor
            checkpoint.get(self.CHECKPOINT_HYPER_PARAMS_KEY, {}).pop(shown, None)
        super().on_save_checkpoint(checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        entry = checkpoint.get("torchfasura", {})
        check_same_tables(entry, self.receivers["validation"].codebook)
        # A one-stage training keeps the other parts' weights outside its `state_dict`.
        held = {key.split(".")[1] for key in checkpoint["state_dict"] if key.startswith("stages.")}
        saved = entry.get("weights", {})
        for slot in self.stages.keys() - held:
            own = self.stages[slot].state_dict(prefix=f"{slot}.")
            checkpoint["state_dict"] |= {f"stages.{k}": saved[k] for k in own.keys() & saved.keys()}

    def on_fit_start(self) -> None:
        self._modes = {part: part.training for part in self.stages.modules()}
        for slot in self._trained():
            stage = self.stages[slot]
            if not stage.training and any(isinstance(each, MODAL) for each in stage.modules()):
                warnings.warn(
                    f"the {slot} is in eval mode, as any from a file is, so it learns with no "
                    "dropout and fixed running statistics: to change that, call its .train() first",
                    stacklevel=1,
                )

    def on_fit_end(self) -> None:
        self._modes = {}
        if self.trains_codebook:
            warn_of_extra_energy(self.placed().codebook)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if batch_idx == self.current_epoch == 0:
            self.check_saves()  # again, for what a stage keeps on itself once it has run

    def training_step(self, batch: Batch) -> Tensor:
        parts = self.batch_losses(batch, self.calls_to_learn_from(batch))
        total = torch.stack([*parts.values()]).sum()
        if self.global_step == 0:
            self._warn_of_idle_parts(total)
        self.log_dict({f"loss/{k}": v for k, v in parts.items()}, batch_size=len(batch.received))
        self.log("loss/total", total, prog_bar=True, batch_size=len(batch.received))
        return self.with_every_parameter(total)

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        self.check_finite(nn.utils.get_total_norm(gradients))

    def configure_optimizers(self) -> OptimizerLRScheduler:
        parameters = self._learning()
        if self.make_optimizer is None:
            optimizer: Optimizer = torch.optim.Adam(parameters, self.learning_rate, (0.9, 0.99))
        else:
            optimizer = self.make_optimizer(parameters)
        scheduler = (self.make_scheduler or self._cosine_decay)(optimizer)
        config: Any = {"scheduler": scheduler, "interval": "step"}
        if isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
            config |= {"interval": "epoch", "monitor": "validation/loss"}
        return {"optimizer": optimizer, "lr_scheduler": config}

    def _cosine_decay(self, optimizer: Optimizer) -> LRScheduler:
        def factor(step: int) -> float:
            # Asking for the steps starts the loader, which must wait until a run has been resumed.
            steps = self.trainer.estimated_stepping_batches if step else 0
            if steps <= 0:
                return 1.0
            # A batch may take several of the steps that `max_steps` counts.
            done = max(step / steps, self.global_step / self.trainer.max_steps)
            return (1 + math.cos(math.pi * min(done, 1))) / 2

        return LambdaLR(optimizer, factor)

    def _learning(self) -> list[nn.Parameter]:
        return [values for values in self.parameters() if values.requires_grad]

    def _trained(self) -> list[str]:
        return [s for s in trained_slots(self.receivers["validation"]) if s in self.stages]

    def _warn_of_idle_parts(self, loss: Tensor) -> None:
        for slot in self._trained():
            own = [p for p in self.stages[slot].parameters() if p.requires_grad]
            reached = loss.requires_grad and any(
                gradient is not None
                for gradient in torch.autograd.grad(loss, own, retain_graph=True, allow_unused=True)
            )
            if not reached:
                warnings.warn(
                    f"the loss does not depend on the {slot}, which will not learn", stacklevel=1
                )
        receiver = self.receivers["validation"]
        in_stages = {
            p for slot in trained_slots(receiver) for p in getattr(receiver, slot).parameters()
        }
        outside = (
            k for k, p in receiver.named_parameters() if p.requires_grad and p not in in_stages
        )
        if name := next(outside, None):
            warnings.warn(
                f"parameters outside the stages and the codebook, such as {name}, will not learn",
                stacklevel=1,
            )
