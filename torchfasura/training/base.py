"""The base of every training: validation and test beside a baseline, and safety checks."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from lightning import Callback, LightningModule
from torch import Tensor, nn
from torch.utils.data import DistributedSampler

from torchfasura.core.checks import CPU, check_device_type
from torchfasura.core.errors import InputError
from torchfasura.core.plain import from_numpy, to_plain
from torchfasura.core.state import preserve_state
from torchfasura.core.tensors import in_precision_of, is_on_device, is_trainable, on_device
from torchfasura.learned import LearnedCodebook
from torchfasura.metrics import Truth
from torchfasura.metrics.error_rates import ErrorRates
from torchfasura.receiver import Call, Decoded, Receiver
from torchfasura.receiver.fallback import warn_if_fell_back
from torchfasura.receiver.presets import build_receiver
from torchfasura.scheme import Codebook
from torchfasura.serialization.codebooks import CodebookId
from torchfasura.serialization.recipes import Recipe, Source
from torchfasura.serialization.training_runs import drop_unloadable_values
from torchfasura.training.batches import NEEDS_SIMULATION_MESSAGE, Batch, Batches, as_batch
from torchfasura.training.callbacks import FinalValidation, Monitor, PlateauSteps
from torchfasura.training.data import SimulatedFrames
from torchfasura.training.replay import decode_in_eval_mode, decode_with_trace

RATE_NAMES = ("p_md", "p_fa", "p_e")


class Training(LightningModule):
    """A LightningModule that validates and tests a receiver beside a baseline receiver.

    Subclasses register the stages that they train as submodules, and define the training step.
    Methods that take a `name` want "validation" for the trained receiver, or else "baseline".

    Args:
        receiver: The receiver that is trained.
        baseline: The receiver to compare with, in any form that `Receiver.preset` takes.
        with_codebook: Whether the codebook's parameters may be trained too.

    Attributes:
        receivers: Both receivers by name, which need not be on this module's device.
        rates: The running error rates of both receivers, by name.
    """

    def __init__(self, receiver: Receiver, baseline: Source, with_codebook: bool = False) -> None:
        super().__init__()
        self.baseline = Recipe.of(baseline)
        self._with_codebook = with_codebook
        self.rates = nn.ModuleDict({"validation": ErrorRates(), "baseline": ErrorRates()})
        # A plain dict hides the receivers from DDP, which would broadcast their codebooks.
        self.receivers: dict[str, Receiver] = {"validation": receiver}
        self._build_baseline()
        self._warnings_given: set[str] = set()
        # These are the caches of `_batch_for_baseline`, `placed` and `validation_step`.
        self._baseline_batches: dict[bool, Batches] = {}
        self._copies: dict[tuple[str, torch.device], Receiver] = {}
        self._baseline_results: dict[tuple[int, complex], Decoded] = {}

    def _build_baseline(self) -> None:
        """Build the baseline receiver, on the trained receiver's codebook if it can share that."""
        codebook = self.receivers["validation"].codebook
        # A baseline that does not follow a learning codebook needs frames sent on its own one.
        self._baseline_is_apart = self.trains_codebook and self.baseline.codebook is not codebook
        codebook = _choose_baseline_codebook(self.baseline, codebook, self._baseline_is_apart)
        self.receivers["baseline"] = build_receiver(self.baseline, codebook)

    @property
    def trains_codebook(self) -> bool:
        """Whether this training updates parameters of the codebook."""
        return self._with_codebook and is_trainable(self.receivers["validation"].codebook)

    @property
    def cpu_codebook(self) -> Codebook:
        """The trained receiver's codebook on the CPU, where data loaders simulate the frames."""
        return self.sender("validation")

    def sender(self, name: str) -> Codebook:
        """Return the codebook that sends the frames for one of the two receivers, on the CPU.

        A codebook that lies on another device is copied.

        Args:
            name: "validation" for the trained receiver, or "baseline".
        """
        return on_device(self.receivers[name].codebook, CPU)

    def placed(self, name: str = "validation") -> Receiver:
        """Return one of the two receivers, with all its parts on this module's device.

        Lightning moves only the registered stages. If other parts lie elsewhere, the result is a
        cached copy that shares the registered stages, so the caller's codebook is never moved.

        Args:
            name: "validation" for the trained receiver, or "baseline".
        """
        receiver = self.receivers[name]
        if is_on_device(receiver, self.device):
            return receiver
        if (name, self.device) not in self._copies:
            # `deepcopy` takes the objects in its memo as they are, without copying them.
            memo = {id(part): part for part in (*self.modules(), *self.parameters())}
            for (other_name, device), other_copy in self._copies.items():
                if device == self.device:
                    memo[id(self.receivers[other_name].codebook)] = other_copy.codebook
            self._copies[name, self.device] = copy.deepcopy(receiver, memo).to(self.device)
        return self._copies[name, self.device]

    def batch_losses(self, batch: Batch, calls: list[Call]) -> dict[str, Tensor]:
        """Return the weighted losses of a batch by name, each a real scalar.

        Args:
            batch: The frames, with their truth.
            calls: The stages' calls from the trace of decoding `batch`.
        """
        raise NotImplementedError

    def description(self) -> dict[str, Any]:
        """Return `{"torchfasura": …}`, the entry from which a checkpoint's receiver is rebuilt."""
        raise NotImplementedError

    def arguments_of_parts(self) -> dict[str, Any]:
        """Return the class and the constructor's arguments of each trained part, for logging.

        For example, `{"refiner": "UnfoldedRefiner", "refiner.layers": 4}`.
        """
        return {}

    def configure_callbacks(self) -> list[Callback]:
        """Return `Monitor`, `PlateauSteps` and `FinalValidation`, but for any the trainer has."""
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        return [
            callback_class()
            for callback_class in (Monitor, PlateauSteps, FinalValidation)
            if not any(isinstance(callback, callback_class) for callback in callbacks)
        ]

    def setup(self, stage: str) -> None:
        """Check the device and the precision, and clear the caches of any earlier run.

        Args:
            stage: Lightning's name for the kind of run, such as "fit". It is no receiver stage.
        """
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
        """Warn now, and not only at the first checkpoint, if that will hold only the weights."""
        self._describe_or_warn()

    def _describe_or_warn(self) -> dict[str, Any]:
        """Return `description()`, and warn once if it could not describe the receiver."""
        description = self.description()
        if reason := description["torchfasura"].get("not_described"):
            self._warn_once(
                "not described",
                "checkpoints of this training hold its weights, but not how to build its receiver. "
                "To use one, make the receiver again and call "
                "torchfasura.training.load_weights(receiver, CHECKPOINT). "
                f"The cause: {reason}",
            )
        return description

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warnings_given:
            self._warnings_given.add(topic)
            warnings.warn(message, stacklevel=1)

    def with_every_parameter(self, loss: Tensor) -> Tensor:
        """Return `loss` plus zero times every trainable parameter, so that each has a gradient.

        A batch may leave some parameters out of the loss, which DDP does not allow.
        """
        return loss + 0 * sum(p.real.sum() for p in self.parameters() if p.requires_grad)

    def check_finite(self, value: Tensor) -> None:
        """Raise `FloatingPointError` if a scalar loss or gradient norm is NaN or infinite."""
        if not value.isfinite():
            raise FloatingPointError(
                f"the loss or its gradient is not finite at step {self.global_step}. The "
                "last checkpoint is kept: lower the learning rate, or guard your variances"
            )

    def forward(self, y: Any, noise_variance: Any = None, users: Any = None) -> Decoded:
        """Decode the samples `y` `[..., n, M]` with the trained receiver, on this module's device.

        The arguments are those of a `Receiver`'s call.
        """
        y = in_precision_of(self.placed(), from_numpy(y, self.device))
        return self.placed()(y, noise_variance, users)

    def validation_step(self, sample: Batch) -> list[Call]:  # type: ignore[override]
        """Count both receivers' errors on a batch, and log the trained receiver's loss.

        The baseline decodes each batch only once in a run.

        Returns:
            The calls of the trained receiver's stages, from which `Monitor` takes its figures.
        """
        sample = as_batch(sample, self.placed().codebook)
        with preserve_state(self.placed(), self.device):
            decoded, calls = decode_with_trace(self.placed(), sample)
            loss = torch.stack([*self.batch_losses(sample, calls).values()]).sum()
        warn_if_fell_back(decoded, "in validation, the receiver")
        baseline_batch = self._batch_for_baseline(sample)
        # The key includes the samples, since a caller's loader may reuse a number for other frames.
        key = sample.number, complex(baseline_batch.received.sum())
        if key not in self._baseline_results:
            baseline = self.placed("baseline")
            self._baseline_results[key] = decode_in_eval_mode(baseline, baseline_batch)
        self._count_errors("validation", decoded, sample)
        self._count_errors("baseline", self._baseline_results[key], baseline_batch)
        self.log("validation/loss", loss, batch_size=len(sample.received), sync_dist=True)
        return calls

    def on_validation_epoch_end(self) -> None:
        """Log both receivers' error rates, and warn if neither decoded any message."""
        if self.trainer.state.fn == "fit":  # Lightning would log one step before the trained one.
            self.log("step", float(self.global_step), sync_dist=True)
        p_md = [self._log_rates(name, name, RATE_NAMES) for name in ("validation", "baseline")]
        if min(p_md) == 1:
            warnings.warn(
                "neither the receiver nor the baseline decoded any validation message: check the "
                "Eb/N0 or, in a file, the scale of `received` and the order of `messages`",
                stacklevel=1,
            )

    def test_step(self, batch: Batch, position: int) -> None:
        """Count both receivers' errors on a test batch, whose index in the loader is `position`."""
        batch = self._without_padding(as_batch(batch, self.placed().codebook), position)
        if not len(batch.received):
            return
        decoded = decode_in_eval_mode(self.placed(), batch)
        baseline_batch = self._batch_for_baseline(batch)
        warn_if_fell_back(decoded, "in the test, the receiver")
        self._count_errors("validation", decoded, batch)
        baseline_decoded = decode_in_eval_mode(self.placed("baseline"), baseline_batch)
        self._count_errors("baseline", baseline_decoded, baseline_batch)

    def on_test_epoch_end(self) -> None:
        """Log both receivers' error rates on the test frames, with the 95% interval of P_e."""
        self._log_rates("validation", "test", (*RATE_NAMES, "p_e_low", "p_e_high", "frames"))
        self._log_rates("baseline", "test_baseline", (*RATE_NAMES, "p_e_low", "p_e_high"))

    def predict_step(self, batch: Any) -> Decoded:
        """Decode a `Batch`, a dict, `(y, noise_variance, users)` or `y` alone, in eval mode."""
        if isinstance(batch, Mapping):
            batch = batch["received"], batch.get("noise_variance"), batch.get("users")
        if isinstance(batch, Batch):
            batch = batch.received, batch.noise_variance, batch.users
        has_second = isinstance(batch, list | tuple) and len(batch) > 1
        if has_second and getattr(batch[1], "ndim", 0) == 3:
            raise InputError("to predict, leave out the messages: give y, or (y, noise_variance)")
        with preserve_state(self.placed(), self.device):
            return self(*batch) if isinstance(batch, list | tuple) else self(batch)

    def _batch_for_baseline(self, batch: Batch) -> Batch:
        """Return a batch with the same messages, channels and noise, on the baseline's codebook."""
        if not self._baseline_is_apart:
            return batch
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, SimulatedFrames):
            raise InputError(NEEDS_SIMULATION_MESSAGE)
        is_test = self.trainer.testing
        if is_test not in self._baseline_batches:
            make_frames = data.frames_to_test if is_test else data.held_out_frames
            frames = make_frames(self.sender("baseline"))
            self._baseline_batches[is_test] = Batches(frames, data.batch_size)
        return self._baseline_batches[is_test].starting_at(batch.number).to(self.device)

    def _without_padding(self, batch: Batch, position: int) -> Batch:
        """Return this process's test batch at `position`, without frames that another one counts.

        To give all processes equally many items, Lightning repeats the first ones at the end. An
        item is a whole batch in our loaders, and one frame in a plain loader.
        """
        loader: Any = self.trainer.test_dataloaders
        sampler = getattr(loader, "sampler", None)
        if not isinstance(sampler, DistributedSampler):
            return batch
        own_items = len(range(sampler.rank, len(loader.dataset), sampler.num_replicas))
        frames = None if position < own_items else 0
        if loader.batch_size is not None:
            frames = max(own_items - position * loader.batch_size, 0)
        noise = None if batch.noise_variance is None else batch.noise_variance[:frames]
        truth = Truth(*(part[:frames] for part in batch.truth))
        return Batch(batch.received[:frames], noise, truth, batch.number)

    def _count_errors(self, name: str, decoded: Decoded, batch: Batch) -> None:
        """Add a batch's misses and false alarms to the running rates of the receiver `name`."""
        self.rates[name].update(decoded, batch.truth.messages, batch.truth.present)  # type: ignore[operator]

    def _log_rates(self, name: str, section: str, keys: Sequence[str]) -> float:
        """Log the rates `keys` of the receiver `name` as `section/key`, and reset the counts.

        Returns:
            The receiver's P_md.
        """
        metric: Any = self.rates[name]
        values = dict(metric.compute())
        values["p_e_low"], values["p_e_high"] = values["p_e_interval"]
        for key in keys:
            value = values[key].float().to(self.device)
            self.log(f"{section}/{key}", value, prog_bar=key == "p_e", sync_dist=True)
        metric.reset()
        return float(values["p_md"])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the receiver's description to a checkpoint, and make all its values plain."""
        # One NumPy number, in an optimiser's state or anywhere, would make it unsafe to load.
        checkpoint.update(to_plain(checkpoint | self._describe_or_warn()))
        if dropped := drop_unloadable_values(checkpoint):
            self._warn_once(
                "dropped",
                f"checkpoints leave out {', '.join(dropped)}, since they can hold only numbers, "
                "text and tensors, in lists and dicts",
            )


def _choose_baseline_codebook(baseline: Recipe, codebook: Codebook, is_learning: bool) -> Codebook:
    """Choose the baseline's codebook, given the trained receiver's `codebook`.

    The baseline shares that codebook, unless the codebook `is_learning`. Then the baseline uses
    its own, or a frozen copy of the initial one.
    """
    if is_learning:
        if baseline.knows_codebook:
            return baseline.own_codebook()
        initial = codebook.start if isinstance(codebook, LearnedCodebook) else codebook
        return copy.deepcopy(initial).requires_grad_(False)
    own = baseline.codebook
    if own not in (None, codebook) and CodebookId.of(own or codebook) != CodebookId.of(codebook):
        raise InputError(
            "the baseline has another codebook than the receiver, so it cannot decode the same "
            "frames: give Receiver.preset(baseline, receiver.codebook)"
        )
    return own or codebook
