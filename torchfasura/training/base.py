"""What every training shares: its receivers, its validation, and its guards."""

import copy
import warnings
from typing import Any

import torch
from lightning import Callback, LightningModule
from torch import Tensor, nn

from torchfasura.building.recipes import Recipe, Source
from torchfasura.building.transmitters import CodebookId
from torchfasura.core.borrowing import borrowed
from torchfasura.core.checks import CPU, check_device_type
from torchfasura.core.errors import InputError
from torchfasura.core.plain import plain
from torchfasura.core.tensors import is_on, moved
from torchfasura.experiments.watching import Call
from torchfasura.metrics.error_rates import ErrorRates
from torchfasura.receiver import Decoded, Receiver
from torchfasura.receiver.fallback import warn_if_helped
from torchfasura.scheme import Codebook
from torchfasura.training.batches import Batch
from torchfasura.training.monitor import Monitor
from torchfasura.training.objective import evaluate, watch


class Training(LightningModule):
    """Validates a receiver beside a baseline. Subclasses register the stages that they train."""

    def __init__(self, receiver: Receiver, baseline: Source) -> None:
        super().__init__()
        self.baseline, codebook = Recipe.of(baseline), receiver.codebook
        own = self.baseline.codebook
        if own not in (None, codebook) and CodebookId.of(own or codebook) != CodebookId.of(
            codebook
        ):
            raise InputError(
                "the baseline has another codebook than the receiver, so it cannot decode the same "
                "frames: give Receiver.preset(baseline, receiver.codebook)"
            )
        self.rates = nn.ModuleDict({"validation": ErrorRates(), "baseline": ErrorRates()})
        # In a plain dict, so that DDP does not broadcast the codebook.
        self.receivers: dict[str, Receiver] = {
            "validation": receiver,
            "baseline": self.baseline.receiver(own or codebook),
        }
        self._copies: dict[tuple[str, torch.device], Receiver] = {}
        self._baseline_results: dict[tuple[int, complex], Decoded] = {}

    @property
    def cpu_codebook(self) -> Codebook:
        """The codebook on which to make frames."""
        return moved(self.receivers["validation"].codebook, CPU)

    def placed(self, name: str = "validation") -> Receiver:
        """The trained receiver, or the `baseline`, on this module's device."""
        if is_on(receiver := self.receivers[name], self.device):
            return receiver
        if (name, self.device) not in self._copies:
            # Lightning has moved the trained stages. The rest is copied, and stays where it is.
            shared = {id(part): part for part in self.modules()}
            for other in (
                each for (_, place), each in self._copies.items() if place == self.device
            ):
                shared[id(self.receivers["validation"].codebook)] = other.codebook
            self._copies[name, self.device] = copy.deepcopy(receiver, shared).to(self.device)
        return self._copies[name, self.device]

    def batch_losses(self, batch: Batch, calls: list[Call]) -> dict[str, Tensor]:
        """The weighted losses by name, given the `calls` that decoding the batch made."""
        raise NotImplementedError

    def description(self) -> dict[str, Any]:
        """The entry that makes a checkpoint loadable as a receiver."""
        raise NotImplementedError

    def configure_callbacks(self) -> list[Callback]:
        present = any(isinstance(each, Monitor) for each in self.trainer.callbacks)  # type: ignore[attr-defined]
        return [] if present else [Monitor()]

    def setup(self, stage: str) -> None:
        check_device_type(self.trainer.strategy.root_device)
        if str(self.trainer.precision) not in ("32-true", "64-true"):
            raise InputError(
                f"precision {self.trainer.precision} has no complex arithmetic: "
                "use 32-true or 64-true"
            )
        self._baseline_results.clear()
        self._copies.clear()
        if stage == "fit":
            self.check_saves()

    def check_saves(self) -> None:
        """Say now, and not after the work, if no checkpoint can hold the receiver."""
        try:
            self.description()
        except InputError as error:
            if self.trainer.checkpoint_callbacks:
                raise
            warnings.warn(f"this receiver can be trained but not saved: {error}", stacklevel=1)

    def with_every_parameter(self, loss: Tensor) -> Tensor:
        """A batch may leave some parameters out of the loss, which DDP does not allow."""
        return loss + 0 * sum(p.real.sum() for p in self.parameters() if p.requires_grad)

    def check_finite(self, value: Tensor) -> None:
        """Stop before a step would spoil the weights."""
        if not value.isfinite():
            raise FloatingPointError(
                f"the loss or its gradient is not finite at step {self.global_step}. The "
                "last checkpoint is kept: lower the learning rate, or guard your variances"
            )

    def validation_step(self, sample: Batch) -> list[Call]:  # type: ignore[override]
        with borrowed(self.placed(), self.device):
            decoded, calls = watch(self.placed(), sample)
            loss = torch.stack([*self.batch_losses(sample, calls).values()]).sum()
        warn_if_helped(decoded, "in validation, the receiver")
        # A loader of the user's own may give other frames the same number.
        if (key := (sample.number, complex(sample.received.sum()))) not in self._baseline_results:
            self._baseline_results[key] = evaluate(self.placed("baseline"), sample)
        rates: Any = self.rates
        sent = sample.truth.messages, sample.truth.present
        rates["validation"].update(decoded, *sent)
        rates["baseline"].update(self._baseline_results[key], *sent)
        self.log("validation/loss", loss, batch_size=len(sample.received), sync_dist=True)
        return calls

    def on_validation_epoch_end(self) -> None:
        for name, metric in self.rates.items():
            assert isinstance(metric, ErrorRates)
            values = metric.compute()
            for rate in ("p_md", "p_fa", "p_e"):
                value = values[rate].to(self.device)
                self.log(f"{name}/{rate}", value, prog_bar=rate == "p_e", sync_dist=True)
            metric.reset()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # One NumPy number, in an optimiser's state or anywhere, would make it unsafe to load.
        checkpoint.update(plain(checkpoint | self.description()))
