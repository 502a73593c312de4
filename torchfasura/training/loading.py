"""Turning datasets of numbered frames into batches, for Lightning or for a loop of your own."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchfasura.core.checks import CPU
from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.limits import MAX_BATCH
from torchfasura.core.tensors import is_trainable, on_device
from torchfasura.scheme import Codebook
from torchfasura.training.batches import Batch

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
        endless: Whether to go on past the length of `frames`. If not, the last ones may be short.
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
        if self._model_trains_codebook():
            frames = self.differentiable_frames(self._model_codebook())
        else:
            frames = self.training_frames(self._model_codebook())
        batches = Batches(frames, self.batch_size, endless=True)
        progress = trainer.fit_loop.epoch_loop.batch_progress
        batches_per_rank = -(-len(batches) // trainer.world_size)

        def epochs_done() -> float:
            """Count the epochs by their batches. Lightning's count depends on how a run resumed."""
            return progress.total.processed / batches_per_rank

        sampler = FreshBatchSampler(batches, trainer.world_size, trainer.global_rank, epochs_done)
        return self._make_loader(batches, sampler=sampler)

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

    def _make_loader(self, batches: Batches, **options: Any) -> DataLoader[Batch]:
        """Wrap ready-made batches in a `DataLoader`, without workers if the codebook is trained."""
        workers = 0 if self._model_trains_codebook() else self.workers
        return DataLoader(batches, None, num_workers=workers, **options)
