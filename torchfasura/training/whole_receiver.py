"""Training any parts of a receiver, as an ordinary LightningModule."""

import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import BaseFinetuning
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
from torchfasura.reports.module_summaries import hyperparameters_of
from torchfasura.scheme import Codebook
from torchfasura.serialization.checkpoints import check_archive, read_checkpoint
from torchfasura.serialization.preset_table import PRESETS
from torchfasura.serialization.recipes import Source
from torchfasura.serialization.training_runs import (
    add_frozen_parameters,
    check_same_tables,
    describe_trained_receiver,
    describe_training,
    restore_training_state,
    seed_of_saved_codebook,
)
from torchfasura.training.base import Training
from torchfasura.training.batches import Batch, as_batch
from torchfasura.training.replay import (
    TRAINABLE_PARTS,
    Loss,
    decode_with_trace,
    trained_slots,
    weighted_losses,
)

MODE_DEPENDENT_LAYERS = (
    nn.modules.dropout._DropoutNd,
    nn.modules.batchnorm._NormBase,
    nn.RNNBase,
    nn.MultiheadAttention,
)
"""The layers of torch that can behave differently in training mode and in eval mode."""


class CosineDecay(LambdaLR):
    """Lowers the learning rate to 0 along half a cosine, over a trainer's whole run.

    A parameter group that is added during the run decays from the rate that it was added with.
    """

    def __init__(self, optimizer: Optimizer, trainer: Trainer) -> None:
        def rate_factor(step: int) -> float:
            # Asking for the steps starts the loader, which must wait until a run has been resumed.
            total_steps = trainer.estimated_stepping_batches if step else 0
            if total_steps <= 0:
                return 1.0
            # A subclass that steps by hand may take several of the steps of `max_steps` in a batch.
            progress = max(step / total_steps, trainer.global_step / trainer.max_steps)
            return (1 + math.cos(math.pi * min(progress, 1))) / 2

        super().__init__(optimizer, rate_factor)

    def get_lr(self) -> list[Any]:
        rate_factor = self.lr_lambdas[0]
        groups = self.optimizer.param_groups
        for group in (group for group in groups if "initial_lr" not in group):
            group["initial_lr"] = group["lr"] / (rate_factor(self.last_epoch - 1) or 1)
        return [group["initial_lr"] * rate_factor(self.last_epoch) for group in groups]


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
            that learns, it uses its own codebook, or else a frozen copy of the initial one.
        optimizer: Makes an optimiser from parameters. By default Adam.
        scheduler: Makes a scheduler from the optimiser, to step after every optimiser step. By
            default a cosine decay over the whole run. `ReduceLROnPlateau` steps after each
            validation, on `validation/loss`.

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
        self._register_stages()
        self._modes: dict[nn.Module, bool] = {}
        self.learning_rate = float(learning_rate)
        self.rounds = int(rounds)
        self.loss = loss
        self.loss_weights = None if loss_weights is None else to_plain(dict(loss_weights))
        # A training from a config sets this if neither the config nor its receiver names a seed.
        self._has_default_codebook = False
        self.make_optimizer = optimizer
        self.make_scheduler = scheduler
        # A checkpoint holds the plain `settings`. Of the live `objects` it holds only the names.
        settings: dict[str, Any] = {
            "learning_rate": learning_rate,
            "rounds": rounds,
            "loss_weights": self.loss_weights,
        }
        objects: dict[str, Any] = {"loss": loss, "optimizer": optimizer, "scheduler": scheduler}
        if isinstance(baseline, str) and baseline in PRESETS:
            settings["baseline"] = baseline
        # The baseline runs on the initial codebook, which only a LearnedCodebook keeps.
        loses_start = self.trains_codebook and not isinstance(receiver.codebook, LearnedCodebook)
        if "baseline" not in settings or loses_start:
            objects["baseline"] = baseline
        self._own_objects = [name for name, value in objects.items() if value is not None]
        self.hparams.update(to_plain(self.arguments_of_parts() | settings))

    def _register_stages(self) -> None:
        """Make the receiver's parts in `own_slots` submodules, which Lightning moves and saves."""
        receiver = self.receivers["validation"]
        parts = {slot: getattr(receiver, slot, None) for slot in self.own_slots()}
        if "codebook" in parts:
            # Only the parameters are registered, or DDP would broadcast the tables at every step.
            parts["codebook"] = share_parameters(receiver.codebook)
        self.stages = nn.ModuleDict({k: part for k, part in parts.items() if part is not None})

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *options: Any, **arguments: Any) -> Self:
        """Rebuild a training and its receiver from a checkpoint, or from `save_checkpoint`'s file.

        Args:
            checkpoint_path: The file.
            options: Lightning's further positional arguments, such as `map_location`.
            arguments: Arguments of the constructor, which replace the saved ones.
        """
        _check_file(checkpoint_path)
        parameter = inspect.signature(cls).parameters.get("receiver")
        needs_receiver = parameter is not None and parameter.default is parameter.empty
        if needs_receiver and "receiver" not in arguments:
            receiver = Receiver.preset(checkpoint_path)
            restore_training_state(receiver, checkpoint_path, arguments)
            arguments["receiver"] = receiver
            if "pytorch-lightning_version" not in read_checkpoint(checkpoint_path):
                arguments.pop("map_location", None)
                return cls(**arguments)
        return super().load_from_checkpoint(checkpoint_path, *options, **arguments)

    @property
    def receiver(self) -> Receiver:
        """The trained receiver, on this module's device."""
        return self.placed()

    def batch_losses(self, batch: Batch, calls: list[Call]) -> dict[str, Tensor]:
        """Return a batch's weighted losses by name, averaged over the first `rounds` in `calls`."""
        early_calls = [call for call in calls if call.round.number <= self.rounds]
        return weighted_losses(
            self.placed(), early_calls, batch.truth, self.loss, self.loss_weights
        )

    def own_slots(self) -> Sequence[str]:
        """Return the names of the receiver's parts that this module registers, and so may train."""
        return TRAINABLE_PARTS

    def calls_to_learn_from(self, batch: Batch) -> list[Call]:
        """Decode a batch, and return the stages' calls in the rounds that this step learns from."""
        return decode_with_trace(self.placed(), batch, self.rounds, self._trained_slots())[1]

    def arguments_of_parts(self) -> dict[str, Any]:
        receiver = self.receivers["validation"]
        arguments: dict[str, Any] = {}
        for slot in self._trained_slots():
            arguments |= hyperparameters_of(slot, getattr(receiver, slot))
        return arguments

    def description(self) -> dict[str, Any]:
        """Return `{"torchfasura": …}`, the entry from which a checkpoint's receiver is rebuilt.

        Its field `training` says what was frozen or in eval mode.
        """
        receiver = self.receivers["validation"]
        trained_parameters = {*self._trained_parameters()}
        entry = describe_trained_receiver(receiver, self.stages.keys() - {"codebook"})
        training = describe_training(receiver, trained_parameters, self._modes, self._own_objects)
        return {"torchfasura": entry | {"training": training}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the receiver's description, and drop the hyperparameters that are only for logs."""
        # Loading would pass those hyperparameters to the constructor, which does not take them.
        for name in self.arguments_of_parts():
            checkpoint.get(self.CHECKPOINT_HYPER_PARAMS_KEY, {}).pop(name, None)
        super().on_save_checkpoint(checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Check a checkpoint's codebook, and complete its `state_dict` with all stages' weights.

        A one-stage training saves the weights of the other stages outside its `state_dict`.
        """
        if self._has_trainer():  # `load_from_checkpoint` has none, and has checked the file
            _check_file(self.trainer.ckpt_path)
            if self._optimises_frozen_parameters():
                add_frozen_parameters(checkpoint, [p.requires_grad for p in self.parameters()])
        entry = checkpoint.get("torchfasura", {})
        if entry and self._has_default_codebook:
            seed = seed_of_saved_codebook(entry, self.receivers["validation"].codebook)
            if seed is not None:
                self._move_to_codebook_of_seed(seed)
        check_same_tables(entry, self.receivers["validation"].codebook)
        if entry.get("is_pruned"):  # its masks fit only a model that is pruned in the same way
            saved = {f"stages.{key}": values for key, values in entry["weights"].items()}
            saved |= checkpoint["state_dict"]
            checkpoint["state_dict"] = {k: saved[k] for k in self.state_dict() if k in saved}
        state = checkpoint["state_dict"]
        slots_in_state = {key.split(".")[1] for key in state if key.startswith("stages.")}
        other_weights = entry.get("weights", {})
        for slot in self.stages.keys() - slots_in_state:
            wanted_keys = self.stages[slot].state_dict(prefix=f"{slot}.").keys()
            checkpoint["state_dict"] |= {
                f"stages.{key}": other_weights[key] for key in wanted_keys & other_weights.keys()
            }
        if entry.get("not_described"):
            # An extra state that could not be saved keeps its present value.
            for key, value in self.state_dict().items():
                if key.endswith("_extra_state"):
                    checkpoint["state_dict"].setdefault(key, value)

    def _has_trainer(self) -> bool:
        """Whether this module is attached to a `Trainer`. Lightning raises an error if not."""
        try:
            return self.trainer is not None
        except RuntimeError:
            return False

    def _move_to_codebook_of_seed(self, seed: int) -> None:
        """Put both receivers on the codebook of another seed, with the same scheme."""
        receiver = self.receivers["validation"]
        present = receiver.codebook
        codebook: Codebook
        if isinstance(present, LearnedCodebook):
            # A learned codebook's own scheme follows its energy split, so take the initial one.
            start = Codebook(present.start.scheme, seed)
            codebook = LearnedCodebook(start, present.learn).requires_grad_(self.trains_codebook)
        else:
            codebook = Codebook(present.scheme, seed)
        receiver.codebook = codebook
        self._register_stages()
        self._build_baseline()
        self._copies.clear()

    def on_fit_start(self) -> None:
        """Record each layer's mode for checkpoints, and warn of a trained stage in eval mode."""
        self._modes = {part: part.training for part in self.stages.modules()}
        for slot in self._trained_slots():
            stage = self.stages[slot]
            mode_matters = any(isinstance(part, MODE_DEPENDENT_LAYERS) for part in stage.modules())
            if mode_matters and not stage.training:
                warnings.warn(
                    f"the {slot} is in eval mode, as any from a file is, so it learns with no "
                    "dropout and fixed running statistics: to change that, call its .train() first",
                    stacklevel=1,
                )

    def on_fit_end(self) -> None:
        """Forget the recorded modes, and warn if a trained codebook now sends too much energy."""
        self._modes = {}
        if self.trains_codebook:
            warn_of_extra_energy(self.placed().codebook)

    def on_train_epoch_end(self) -> None:
        """Warn of parameters that require a gradient, but that the optimiser does not hold."""
        optimised = {
            p for o in self.trainer.optimizers for g in o.param_groups for p in g["params"]
        }
        for name, parameter in self.named_parameters():
            if parameter.requires_grad and parameter not in optimised:
                self._warn_once(
                    "not optimised",
                    f"{name} requires a gradient but is not in your optimiser, so it will not "
                    "learn: add it with add_param_group, or use the default optimiser",
                )

    def training_step(self, batch: Batch) -> Tensor:
        """Decode a batch, log each weighted loss, and return the sum of the losses."""
        batch = as_batch(batch, self.placed().codebook, self.global_step)
        losses = self.batch_losses(batch, self.calls_to_learn_from(batch))
        total = torch.stack([*losses.values()]).sum()
        self.check_finite(total)
        frames = len(batch.received)
        self.log_dict({f"loss/{name}": loss for name, loss in losses.items()}, batch_size=frames)
        self.log("loss/total", total, prog_bar=True, batch_size=frames)
        return self.with_every_parameter(total)

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        """Log the learning rate and the gradient's norm. Stop the run if that is not finite."""
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        norm = nn.utils.get_total_norm(gradients)
        self.check_finite(norm)
        self.log("optimizer/gradient_norm", norm)
        self.log("optimizer/learning_rate", float(optimizer.param_groups[0]["lr"]))
        if self.global_step == 0:
            self._warn_of_unreached_parameters()

    def configure_optimizers(self) -> OptimizerLRScheduler:
        """Make the caller's optimiser and scheduler, or else Adam with a cosine decay."""
        parameters = self._trained_parameters()
        if self._optimises_frozen_parameters():
            parameters = list(self.parameters())
        if self.make_optimizer is None:
            optimizer: Optimizer = torch.optim.Adam(parameters, self.learning_rate, (0.9, 0.99))
        else:
            optimizer = self.make_optimizer(parameters)
        scheduler = (
            self.make_scheduler(optimizer)
            if self.make_scheduler
            else CosineDecay(optimizer, self.trainer)
        )
        config: Any = {"scheduler": scheduler, "interval": "step"}
        if isinstance(scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau):
            config |= {"interval": "epoch", "monitor": "validation/loss"}
        return {"optimizer": optimizer, "lr_scheduler": config}

    def _optimises_frozen_parameters(self) -> bool:
        """Whether the optimiser gets frozen parameters too, so that they learn once unfrozen.

        `BaseFinetuning` adds those itself, and the caller's own optimiser chooses for itself.
        """
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        is_finetuning = any(isinstance(callback, BaseFinetuning) for callback in callbacks)
        return self.make_optimizer is None and not is_finetuning

    def _trained_parameters(self) -> list[nn.Parameter]:
        """Return the registered parameters that require a gradient."""
        return [parameter for parameter in self.parameters() if parameter.requires_grad]

    def _trained_slots(self) -> list[str]:
        """Return the names of the registered parts that have a parameter to train."""
        return [slot for slot in trained_slots(self.receivers["validation"]) if slot in self.stages]

    def _warn_of_unreached_parameters(self) -> None:
        """Warn of trained parts whose whole gradient is zero, and of parameters outside them.

        Neither kind would learn, although they require a gradient.
        """
        for slot in self._trained_slots():
            gradients = (parameter.grad for parameter in self.stages[slot].parameters())
            if not any(gradient is not None and gradient.any() for gradient in gradients):
                warnings.warn(
                    f"the loss does not depend on the {slot} in the first step: it may not learn",
                    stacklevel=1,
                )
        receiver = self.receivers["validation"]
        in_stages = {
            p for slot in trained_slots(receiver) for p in getattr(receiver, slot).parameters()
        }
        outside_names = (
            name
            for name, p in receiver.named_parameters()
            if p.requires_grad and p not in in_stages
        )
        name = next(outside_names, None)
        if name:
            warnings.warn(
                f"parameters outside the stages and the codebook, such as {name}, will not learn",
                stacklevel=1,
            )


def _check_file(path: Any) -> None:
    """Refuse a damaged checkpoint before Lightning uses it. URLs and open files are not checked."""
    if isinstance(path, str | Path) and Path(path).is_file():
        check_archive(path)
