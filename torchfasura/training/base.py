"""What every training shares: its receivers, its validation, and its guards."""

from typing import Any

import torch
from lightning import Callback, LightningModule
from torch import Tensor, nn

from torchfasura.building.recipes import Recipe, Source
from torchfasura.core.checks import CPU, check_device_type
from torchfasura.core.errors import InputError
from torchfasura.core.plain import plain
from torchfasura.core.tensors import moved
from torchfasura.experiments.diagnosis import Call
from torchfasura.metrics.error_rates import ErrorRates
from torchfasura.receiver import Decoded, Receiver
from torchfasura.scheme import Codebook
from torchfasura.stages import SLOTS
from torchfasura.training.batches import Batch
from torchfasura.training.monitor import Monitor
from torchfasura.training.objective import watch


class Training(LightningModule):
    """Validates a receiver beside a baseline. Subclasses register the stages that they train."""

    def __init__(self, receiver: Receiver, baseline: Source) -> None:
        super().__init__()
        self.baseline = Recipe.of(baseline)
        self.rates = nn.ModuleDict({"validation": ErrorRates(), "baseline": ErrorRates()})
        # In a plain dict, so that the codebook is in no checkpoint, and DDP does not broadcast it.
        self.receivers = {
            "validation": receiver,
            "baseline": Receiver.preset(self.baseline, receiver.codebook).eval(),
        }
        self._codebooks: dict[torch.device, Codebook] = {}
        self._baseline_results: dict[int, Decoded] = {}

    @property
    def cpu_codebook(self) -> Codebook:
        """The codebook on which to make frames."""
        return self._codebook_on(CPU)

    def placed(self, name: str = "validation") -> Receiver:
        """The trained receiver, or the `baseline`, on this module's device."""
        receiver, codebook = self.receivers[name], self._codebook_on(self.device)
        if receiver.codebook is codebook:
            return receiver
        # Lightning has moved the trained stages. The others are copied, and stay where they are.
        own = set(self.modules())
        return receiver.with_parts(
            codebook=codebook,
            **{
                slot: moved(stage, self.device)
                for slot in SLOTS
                if (stage := getattr(receiver, slot)) not in own
            },
        )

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
        if self.trainer.checkpoint_callbacks:
            self.description()  # fails now, and not after an epoch of work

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
        decoded, calls = watch(self.placed(), sample)
        if sample.number not in self._baseline_results:
            self._baseline_results[sample.number] = watch(self.placed("baseline"), sample)[0]
        rates: Any = self.rates
        sent = sample.truth.messages, sample.truth.present
        rates["validation"].update(decoded, *sent)
        rates["baseline"].update(self._baseline_results[sample.number], *sent)
        loss = torch.stack([*self.batch_losses(sample, calls).values()]).sum()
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

    def _codebook_on(self, device: torch.device) -> Codebook:
        if device not in self._codebooks:
            self._codebooks[device] = moved(self.receivers["validation"].codebook, device)
        return self._codebooks[device]
