"""Training any stages of a receiver, as an ordinary LightningModule."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from torchfasura.building.recipes import Source
from torchfasura.building.saving import describe_receiver
from torchfasura.core.anatomy import unwrapped
from torchfasura.core.borrowing import modes_kept
from torchfasura.core.errors import InputError, check_integer, check_number
from torchfasura.core.plain import plain
from torchfasura.experiments.watching import Call
from torchfasura.receiver import Receiver
from torchfasura.stages import SLOTS
from torchfasura.training.base import Training
from torchfasura.training.batches import Batch
from torchfasura.training.objective import Loss, losses_of, trained_slots, watch


class ReceiverTraining(Training):
    """Trains every parameter of a receiver's stages that requires a gradient, in place.

    Each batch is decoded by the whole receiver, so a stage learns from what it will meet in use:
    later rounds, false candidates and wrong decisions.

    Args:
        receiver: The receiver to train.
        learning_rate: The default optimiser's, at the start.
        rounds: How many rounds of each frame to learn from.
        loss: A function of a `Replay`, in place of `default_losses`.
        loss_weights: Weights of the losses by name, in place of the defaults.
        baseline: The receiver to show beside it, on the same validation frames.
        optimizer: Makes an optimiser from parameters. By default Adam.
        scheduler: Makes a scheduler from that, to step after every optimiser step. By default a
            cosine decay over the whole run.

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
        if not isinstance(receiver, nn.Module) or not isinstance(unwrapped(receiver), Receiver):
            raise InputError("ReceiverTraining takes a Receiver: Receiver(codebook, refiner=stage)")
        if not trained_slots(receiver):
            raise InputError("the receiver has no parameters that require a gradient")
        check_number("learning_rate", learning_rate, 0, 100)
        check_integer("rounds", rounds, 1, 1000)
        super().__init__(receiver, baseline)
        self.stages = nn.ModuleDict({slot: getattr(receiver, slot) for slot in self.own_slots()})
        self._modes = ExitStack()
        self.learning_rate, self.rounds = float(learning_rate), int(rounds)
        self.loss, self.loss_weights = loss, loss_weights
        self.make_optimizer, self.make_scheduler = optimizer, scheduler
        shown = {slot: type(self.stages[slot]).__name__ for slot in self._trained()}
        settings = {"learning_rate": learning_rate, "rounds": rounds, "loss_weights": loss_weights}
        self.hparams.update(plain(shown | settings))

    @property
    def receiver(self) -> Receiver:
        """The receiver, on this module's device."""
        return self.placed()

    def batch_losses(self, batch: Batch, calls: list[Call]) -> dict[str, Tensor]:
        early = [call for call in calls if call.round.number <= self.rounds]
        return losses_of(self.placed(), early, batch.truth, self.loss, self.loss_weights)

    def own_slots(self) -> Sequence[str]:
        """The slots whose stages Lightning holds, and may train."""
        return SLOTS

    def calls_to_learn_from(self, batch: Batch) -> list[Call]:
        """Decode a batch, and give the stages' calls in the rounds that this step learns from."""
        return watch(self.placed(), batch, self.rounds)[1]

    def description(self) -> dict[str, Any]:
        return describe_receiver(self.receivers["validation"], list(self.stages))

    def on_fit_start(self) -> None:
        # A stage from a file comes in eval mode. In any other, each layer keeps its owner's choice.
        self._modes.enter_context(modes_kept(self.stages))
        for stage in (self.stages[slot] for slot in self._trained()):
            if not stage.training:
                stage.train()

    def on_fit_end(self) -> None:
        self._modes.close()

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
        parameters = [p for p in self.parameters() if p.requires_grad]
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
        in_stages = {p for slot in SLOTS for p in getattr(receiver, slot).parameters()}
        outside = (
            k for k, p in receiver.named_parameters() if p.requires_grad and p not in in_stages
        )
        if name := next(outside, None):
            warnings.warn(
                f"parameters outside the six stages of a round, such as {name}, will not learn",
                stacklevel=1,
            )
