"""Batches of frames with their truth, and the loaders that give them to Lightning."""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import count, repeat
from typing import Any, NamedTuple

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchfasura.channel import Frame
from torchfasura.core.checks import CPU, check_per_frame
from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.limits import MAX_BATCH
from torchfasura.core.plain import from_numpy, or_default
from torchfasura.core.tensors import as_bits, is_trainable, on_device
from torchfasura.metrics import Truth
from torchfasura.receiver.inputs import check_received
from torchfasura.scheme import Codebook


class Sample(NamedTuple):
    """One item of a dataset: a frame and its number.

    Attributes:
        number: The frame's index in its dataset.
        values: The fields of the `Frame`, in a dict so that Lightning can move them to a device.
    """

    number: int
    values: dict[str, Any]

    @property
    def frame(self) -> Frame:
        """The `Frame` that `values` describes."""
        return Frame(**self.values)


class Batch(NamedTuple):
    """Frames with the same number of antennas, stacked, with the truth that the losses need.

    Attributes:
        received: The samples, complex `[frames, n, M]`.
        noise_variance: Real `[frames]`, or None if it is not known.
        truth: The users' messages and, if they are known, their channels.
        number: The index of the first frame in its dataset.
    """

    received: Tensor
    noise_variance: Tensor | None
    truth: Truth
    number: int

    @classmethod
    def of(cls, samples: Sequence[Sample]) -> "Batch":
        """Stack samples into a batch. If any noise variance is NaN, the batch's is None."""
        frames = [sample.frame for sample in samples]
        received = torch.stack([frame.received for frame in frames])
        noise = torch.tensor([frame.noise_variance for frame in frames], dtype=torch.float64)
        noise_variance = None if noise.isnan().any() else noise
        return cls(received, noise_variance, Truth.of(frames), samples[0].number)

    @property
    def users(self) -> Tensor:
        """The number of users in each frame, int64 `[frames]`."""
        return self.truth.present.sum(-1)

    @property
    def frame(self) -> Frame:
        """The batch's first frame, without padding. An unknown noise variance is NaN there."""
        messages, channels, present = (part[0] for part in self.truth)
        noise = torch.nan if self.noise_variance is None else float(self.noise_variance[0])
        return Frame(self.received[0], noise, messages[present], channels[present])

    def to(self, device: torch.device | str, **_: Any) -> "Batch":
        """Return the batch with its tensors on `device`. Other keywords are ignored."""
        noise = None if self.noise_variance is None else self.noise_variance.to(device)
        truth = Truth(*(part.to(device) for part in self.truth))
        return Batch(self.received.to(device), noise, truth, self.number)


def as_batch(data: Any, codebook: Codebook, number: int = 0) -> Batch:
    """Convert what a plain `DataLoader` gives to a `Batch`. A `Batch` is returned as it is.

    Args:
        data: `(y, messages)`, `(y, messages, noise_variance)`, or a mapping with the fields of
            saved frames: `received`, `messages`, and any of `noise_variance`, `users` and
            `channels`. The first axis is that of the frames.
        codebook: The receiver's codebook, on the device of the data.
        number: The batch's `number`.
    """
    if isinstance(data, Batch):
        return data
    if isinstance(data, Sequence) and len(data) in (2, 3):
        data = dict(zip(("received", "messages", "noise_variance"), data, strict=False))
    fields = {str(key).lower(): data[key] for key in data} if isinstance(data, Mapping) else {}
    if not {"received", "messages"} <= fields.keys():
        raise InputError(
            "a batch must be (y, messages), (y, messages, noise_variance), a Batch, or a dict with "
            f"`received` and `messages`; got {list(fields) or type(data).__name__}"
        )
    fields = {name: from_numpy(values, codebook.device) for name, values in fields.items()}
    y = fields["received"]
    check_received(y, codebook)
    messages = as_bits("a batch's messages", fields["messages"], codebook.message_bits)
    if y.ndim != 3 or messages.ndim != 3 or len(messages) != len(y):
        raise InputError(
            f"a batch needs y [frames, n, M] and messages [frames, K, B], got {list(y.shape)} and "
            f"{list(messages.shape)}: give the DataLoader a batch_size"
        )
    most_users = messages.shape[1]
    users = check_per_frame("users", fields.get("users", most_users), y, most_users, whole=True)
    present = torch.arange(most_users, device=y.device) < users.unsqueeze(-1)
    noise = fields.get("noise_variance")
    if noise is not None:
        noise = check_per_frame("noise_variance", noise, y, 1e30, dtype=torch.float64)
    # Without the noise variance the receiver chooses its own scale, and channels would not fit.
    channels = y.new_zeros(*present.shape, 0)
    if noise is not None and "channels" in fields:
        shape = (*present.shape, y.shape[-1])
        if getattr(fields["channels"], "shape", None) != shape:
            raise InputError(f"a batch's `channels` must be a tensor {list(shape)}")
        channels = fields["channels"].to(y.dtype) * present.unsqueeze(-1)
    return Batch(y, noise, Truth(messages, channels, present), number)


NEEDS_SIMULATION_MESSAGE = (
    "the codebook has parameters to train, and its gradient needs frames that are simulated on it "
    "as it learns: use SimulatedFrames, or freeze it with codebook.requires_grad_(False)"
)


class Batches(Dataset[Batch]):
    """A dataset of batches, made from a dataset of frames.

    A batch must have one number of antennas. So if `frames` has an attribute `kinds`, which says
    that so many conditions take turns frame by frame, a batch takes every `kinds`-th frame.

    Args:
        frames: A dataset of `Sample`s.
        size: The frames in a batch.
        endless: Whether to go on past the length of `frames`. If not, the last batches may be
            smaller.
    """

    def __init__(self, frames: Any, size: int, endless: bool = False) -> None:
        self.frames = frames
        self.size = size
        self.endless = endless
        self.kinds = getattr(frames, "kinds", 1)

    def __len__(self) -> int:
        """The number of batches that hold all of `frames` once."""
        cycles, leftover_frames = divmod(len(self.frames), self.size * self.kinds)
        return cycles * self.kinds + min(leftover_frames, self.kinds)

    def __getitem__(self, number: int) -> Batch:
        """Return the batch with this number. Each cycle of `kinds` batches has one of each kind."""
        cycle, kind = divmod(number, self.kinds)
        return self.starting_at(cycle * self.size * self.kinds + kind)

    def starting_at(self, first: int) -> Batch:
        """Return the batch whose first frame has the number `first`."""
        numbers = range(first, first + self.size * self.kinds, self.kinds)
        return Batch.of([self.frames[n] for n in numbers if self.endless or n < len(self.frames)])

    def __iter__(self) -> Iterator[Batch]:
        return map(self.__getitem__, count() if self.endless else range(len(self)))


class FreshBatchSampler(DistributedSampler[int]):
    """Gives each epoch new batch numbers, shared among the processes, so that none comes twice.

    Args:
        frames: The dataset of batches, whose length is that of an epoch.
        ranks: The number of processes.
        rank: The index of this process.
        epoch: Returns how many epochs have been done, which may be a fraction after resuming.
    """

    def __init__(
        self, frames: Dataset[Any], ranks: int, rank: int, epoch: Callable[[], float]
    ) -> None:
        super().__init__(frames, ranks, rank, shuffle=False)
        # On resuming, the loader's workers start before Lightning calls `set_epoch`.
        self.current_epoch = epoch

    def __iter__(self) -> Iterator[int]:
        first = round(self.current_epoch() * self.total_size)
        yield from range(first + self.rank, first + self.total_size, self.num_replicas)


class RepeatingLoader(DataLoader[Batch]):
    """A loader that gives each batch `repeats` times in a row, once for each step on it."""

    def __init__(self, dataset: Batches, repeats: int, **options: Any) -> None:
        super().__init__(dataset, **options)
        self.repeats = repeats

    def __len__(self) -> int:
        return self.repeats * super().__len__()

    def __iter__(self) -> Iterator[Batch]:  # type: ignore[override]
        return (same for batch in super().__iter__() for same in repeat(batch, self.repeats))


class FrameSource(LightningDataModule):
    """The base of the data modules. It makes batches and loaders from a subclass's datasets.

    Each dataset holds `Sample`s that were sent on the codebook of the model in training.

    Args:
        batch_size: Frames in each step.
        workers: Processes that load frames beside the training, unless the codebook learns.
    """

    def __init__(self, batch_size: int, workers: int) -> None:
        super().__init__()
        check_integer("batch_size", batch_size, 1, MAX_BATCH)
        check_integer("workers", workers, 0, 256)
        self.batch_size = int(batch_size)
        self.workers = int(workers)
        # Both are saved in checkpoints, so that a resumed run goes on with its own frames.
        self.batches_given = 0
        self.resumed_seed: int | None = None

    @property
    def training_seed(self) -> int:
        """The seed of a resumed run, or else the last one given to `seed_everything`, or else 0."""
        return or_default(self.resumed_seed, int(os.environ.get("PL_GLOBAL_SEED", 0)))

    def training_frames(self, codebook: Codebook) -> Any:
        """Return the dataset of training frames for a codebook.

        The dataset is one epoch long, and numbers past its length give the frames of later epochs.
        """
        raise NotImplementedError

    def held_out_frames(self, codebook: Codebook) -> Any:
        """Return the dataset of validation frames for a codebook."""
        raise NotImplementedError

    def differentiable_frames(self, codebook: Codebook) -> Any:
        """Return `training_frames` with gradients for the codebook's parameters.

        Each frame is sent when it is asked for, with the parameters that the codebook has by then.
        """
        raise InputError(NEEDS_SIMULATION_MESSAGE)

    def frames_to_test(self, codebook: Codebook) -> Any:
        """Return the dataset of test frames, which neither training nor validation uses."""
        raise InputError(f"{type(self).__name__} has no test frames: implement frames_to_test")

    def batches(self, codebook: Codebook) -> Iterator[Batch]:
        """Yield training batches without end, on the codebook's device, for a loop of your own."""
        if is_trainable(codebook):
            frames = self.differentiable_frames(codebook)
        else:
            frames = self.training_frames(on_device(codebook, CPU))
        return (batch.to(codebook.device) for batch in Batches(frames, self.batch_size, True))

    def train_dataloader(self) -> DataLoader[Batch]:
        """Return a loader that gives new batches in every epoch, and other ones to each process."""
        trainer: Any = self.trainer
        if trainer.global_step == 0:
            self.batches_given = 0
            self.resumed_seed = None
        if self._model_trains_codebook():
            frames = self.differentiable_frames(self._model_codebook())
        else:
            frames = self.training_frames(self._model_codebook())
        batches = Batches(frames, self.batch_size, endless=True)
        repeats = getattr(trainer.lightning_module, "steps_per_batch", 1)
        batches_per_rank = -(-len(batches) // trainer.world_size)

        def epochs_done() -> float:
            """Count the epochs by their batches. Lightning's count depends on how a run resumed."""
            # The count is too low after a checkpoint of an earlier release, which lacks it.
            given = max(self.batches_given, trainer.global_step)
            return -(-given // repeats) / batches_per_rank

        sampler = FreshBatchSampler(batches, trainer.world_size, trainer.global_rank, epochs_done)
        return RepeatingLoader(batches, repeats, sampler=sampler, **self._loader_options())

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Count the training batches, and pass the batch on as the model's own hook would."""
        trainer: Any = self.trainer
        self.batches_given += trainer.training
        return trainer.lightning_module.on_after_batch_transfer(batch, dataloader_idx)

    def state_dict(self) -> dict[str, Any]:
        return {"batches_given": self.batches_given, "training_seed": self.training_seed}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        is_fit = self.trainer is not None and self.trainer.state.fn == "fit"
        if is_fit and self.training_seed not in (0, state_dict["training_seed"]):
            warnings.warn(
                f"the checkpoint's run had the training seed {state_dict['training_seed']}, and "
                f"keeps that for its frames in place of {self.training_seed}: for a new run from "
                "its weights, give the checkpoint as the receiver",
                stacklevel=1,
            )
        self.batches_given = state_dict["batches_given"]
        self.resumed_seed = state_dict["training_seed"]

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._make_loader(
            Batches(self.held_out_frames(self._model_codebook()), self.batch_size)
        )

    def test_dataloader(self) -> DataLoader[Batch]:
        return self._make_loader(
            Batches(self.frames_to_test(self._model_codebook()), self.batch_size)
        )

    def predict_dataloader(self) -> DataLoader[Batch]:
        return self.test_dataloader()

    def _model_codebook(self) -> Codebook:
        """Return the model's codebook: the live object if it is being trained, else on the CPU."""
        module: Any = self.trainer and self.trainer.lightning_module
        return module.placed().codebook if self._model_trains_codebook() else module.cpu_codebook

    def _model_trains_codebook(self) -> bool:
        """Whether the model's codebook changes, which a copy or a worker process would miss."""
        return getattr(self.trainer and self.trainer.lightning_module, "trains_codebook", False)

    def _make_loader(self, batches: Batches) -> DataLoader[Batch]:
        return DataLoader(batches, **self._loader_options())

    def _loader_options(self) -> dict[str, Any]:
        """A loader's arguments for ready-made batches. A codebook that learns allows no workers."""
        workers = 0 if self._model_trains_codebook() else self.workers
        return {"batch_size": None, "num_workers": workers}
