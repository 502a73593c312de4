"""What every training shares: its receivers, its validation and test, and its guards."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from lightning import Callback, LightningModule
from torch import Tensor, nn
from torch.utils.data import DistributedSampler

from torchfasura.core.checks import CPU, check_device_type
from torchfasura.core.errors import InputError
from torchfasura.core.plain import from_numpy, to_plain
from torchfasura.core.state import preserve_state
from torchfasura.core.tensors import in_precision_of, is_on, is_trainable, on_device
from torchfasura.learned import LearnedCodebook
from torchfasura.metrics.error_rates import ErrorRates
from torchfasura.receiver import Call, Decoded, Receiver
from torchfasura.receiver.fallback import warn_if_fell_back
from torchfasura.receiver.presets import build_receiver
from torchfasura.scheme import Codebook
from torchfasura.serialization.codebooks import CodebookId
from torchfasura.serialization.recipes import Recipe, Source
from torchfasura.training.batches import Batch
from torchfasura.training.callbacks import FinalValidation, PlateauSteps
from torchfasura.training.data import SimulatedFrames
from torchfasura.training.loading import NEEDS_SIMULATION, Batches
from torchfasura.training.monitor import Monitor
from torchfasura.training.objective import evaluate, watch

RATES = ("p_md", "p_fa", "p_e")


class Training(LightningModule):
    """Validates a receiver beside a baseline. Subclasses register the stages that they train."""

    def __init__(self, receiver: Receiver, baseline: Source, with_codebook: bool = False) -> None:
        super().__init__()
        self.baseline, self._with_codebook = Recipe.of(baseline), with_codebook
        self.rates = nn.ModuleDict({"validation": ErrorRates(), "baseline": ErrorRates()})
        # In a plain dict, so that DDP does not broadcast the codebook.
        self.receivers: dict[str, Receiver] = {"validation": receiver}
        shares = self.baseline.codebook is receiver.codebook
        self._baseline_is_apart = self.trains_codebook and not shares
        book = _codebook_for(self.baseline, receiver.codebook, self._baseline_is_apart)
        self.receivers["baseline"] = build_receiver(self.baseline, book)
        self._baseline_batches: dict[bool, Batches] = {}
        self._copies: dict[tuple[str, torch.device], Receiver] = {}
        self._baseline_results: dict[tuple[int, complex], Decoded] = {}

    @property
    def trains_codebook(self) -> bool:
        """Whether the transmitter learns too."""
        return self._with_codebook and is_trainable(self.receivers["validation"].codebook)

    @property
    def cpu_codebook(self) -> Codebook:
        """The codebook on which to make frames."""
        return self.sender("validation")

    def sender(self, name: str) -> Codebook:
        """The codebook, on the CPU, of the trained receiver or of the `baseline`."""
        return on_device(self.receivers[name].codebook, CPU)

    def placed(self, name: str = "validation") -> Receiver:
        """The trained receiver, or the `baseline`, on this module's device."""
        if is_on(receiver := self.receivers[name], self.device):
            return receiver
        if (name, self.device) not in self._copies:
            # Lightning has moved the trained stages. The rest is copied, and stays where it is.
            shared = {id(part): part for part in (*self.modules(), *self.parameters())}
            for (other, place), placed in self._copies.items():
                if place == self.device:
                    shared[id(self.receivers[other].codebook)] = placed.codebook
            self._copies[name, self.device] = copy.deepcopy(receiver, shared).to(self.device)
        return self._copies[name, self.device]

    def batch_losses(self, batch: Batch, calls: list[Call]) -> dict[str, Tensor]:
        """The weighted losses by name, given the `calls` that decoding the batch made."""
        raise NotImplementedError

    def description(self) -> dict[str, Any]:
        """The entry that makes a checkpoint loadable as a receiver."""
        raise NotImplementedError

    def arguments_of_parts(self) -> dict[str, Any]:
        """The class and the arguments of each trained part, by dotted names."""
        return {}

    def configure_callbacks(self) -> list[Callback]:
        present = self.trainer.callbacks  # type: ignore[attr-defined]
        kinds = Monitor, PlateauSteps, FinalValidation
        return [kind() for kind in kinds if not any(isinstance(each, kind) for each in present)]

    def setup(self, stage: str) -> None:
        check_device_type(self.trainer.strategy.root_device)
        if str(self.trainer.precision) not in ("32-true", "64-true"):
            raise InputError(
                f"precision {self.trainer.precision} has no complex arithmetic: "
                "use 32-true or 64-true"
            )
        self._baseline_results.clear()
        self._baseline_batches.clear()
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

    def forward(self, y: Any, noise_variance: Any = None, users: Any = None) -> Decoded:
        """Decode with the trained receiver, on this module's device."""
        y = in_precision_of(self.placed(), from_numpy(y, self.device))
        return self.placed()(y, noise_variance, users)

    def validation_step(self, sample: Batch) -> list[Call]:  # type: ignore[override]
        with preserve_state(self.placed(), self.device):
            decoded, calls = watch(self.placed(), sample)
            loss = torch.stack([*self.batch_losses(sample, calls).values()]).sum()
        warn_if_fell_back(decoded, "in validation, the receiver")
        theirs = self._for_baseline(sample)
        # A loader of the user's own may give other frames the same number.
        if (key := (sample.number, complex(theirs.received.sum()))) not in self._baseline_results:
            self._baseline_results[key] = evaluate(self.placed("baseline"), theirs)
        self._count("validation", decoded, sample)
        self._count("baseline", self._baseline_results[key], theirs)
        self.log("validation/loss", loss, batch_size=len(sample.received), sync_dist=True)
        return calls

    def on_validation_epoch_end(self) -> None:
        missed = [self._log_rates(name, name, RATES) for name in ("validation", "baseline")]
        if min(missed) == 1:
            warnings.warn(
                "neither the receiver nor the baseline decoded any validation message: check the "
                "Eb/N0 or, in a file, the scale of `received` and the order of `messages`",
                stacklevel=1,
            )

    def test_step(self, batch: Batch, position: int) -> None:
        if self._is_repeat(position):
            return
        decoded, theirs = evaluate(self.placed(), batch), self._for_baseline(batch)
        warn_if_fell_back(decoded, "in the test, the receiver")
        self._count("validation", decoded, batch)
        self._count("baseline", evaluate(self.placed("baseline"), theirs), theirs)

    def on_test_epoch_end(self) -> None:
        self._log_rates("validation", "test", (*RATES, "p_e_low", "p_e_high", "frames"))
        self._log_rates("baseline", "test_baseline", (*RATES, "p_e_low", "p_e_high"))

    def predict_step(self, batch: Any) -> Decoded:
        if isinstance(batch, Batch):
            batch = batch.received, batch.noise_variance, batch.users
        with preserve_state(self.placed(), self.device):
            return self(*batch) if isinstance(batch, list | tuple) else self(batch)

    def _for_baseline(self, batch: Batch) -> Batch:
        """The same messages, channels and noise, on the baseline's own codebook."""
        if not self._baseline_is_apart:
            return batch
        data, testing = getattr(self.trainer, "datamodule", None), self.trainer.testing
        if not isinstance(data, SimulatedFrames):
            raise InputError(NEEDS_SIMULATION)
        if testing not in self._baseline_batches:
            make = data.frames_to_test if testing else data.held_out_frames
            self._baseline_batches[testing] = Batches(
                make(self.sender("baseline")), data.batch_size
            )
        return self._baseline_batches[testing].starting_at(batch.number).to(self.device)

    def _is_repeat(self, position: int) -> bool:
        """Lightning fills up the last turn of several processes with the first batches again."""
        sampler = getattr(self.trainer.test_dataloaders, "sampler", None)
        return isinstance(sampler, DistributedSampler) and (
            position * sampler.num_replicas + sampler.rank >= len(sampler.dataset)  # type: ignore[arg-type]
        )

    def _count(self, name: str, decoded: Decoded, batch: Batch) -> None:
        self.rates[name].update(decoded, batch.truth.messages, batch.truth.present)  # type: ignore[operator]

    def _log_rates(self, name: str, section: str, shown: Sequence[str]) -> float:
        """Log some of a receiver's rates, and return its P_md."""
        metric: Any = self.rates[name]
        values = dict(metric.compute())
        values["p_e_low"], values["p_e_high"] = values["p_e_interval"]
        for key in shown:
            value = values[key].float().to(self.device)
            self.log(f"{section}/{key}", value, prog_bar=key == "p_e", sync_dist=True)
        metric.reset()
        return float(values["p_md"])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # One NumPy number, in an optimiser's state or anywhere, would make it unsafe to load.
        checkpoint.update(to_plain(checkpoint | self.description()))


def _codebook_for(baseline: Recipe, codebook: Codebook, is_learning: bool) -> Codebook:
    """Choose the baseline's codebook. It shares the receiver's, unless that is being trained.

    Then it uses its own, or a frozen copy of the initial one.
    """
    own = baseline.codebook
    if is_learning:
        if baseline.knows_codebook:
            return baseline.own_codebook()
        start = codebook.start if isinstance(codebook, LearnedCodebook) else codebook
        return copy.deepcopy(start).requires_grad_(False)
    if own not in (None, codebook) and CodebookId.of(own or codebook) != CodebookId.of(codebook):
        raise InputError(
            "the baseline has another codebook than the receiver, so it cannot decode the same "
            "frames: give Receiver.preset(baseline, receiver.codebook)"
        )
    return own or codebook
