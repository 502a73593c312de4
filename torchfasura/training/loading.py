"""Numbered frames to batches, for Lightning or for a loop of your own."""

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

NEEDS_SIMULATION = (
    "the codebook has parameters to train, and its gradient needs frames that are simulated on it "
    "as it learns: use SimulatedFrames, or freeze it with codebook.requires_grad_(False)"
)


class Batches(Dataset[Batch]):
    """Frames in batches of `size`. Unless they are `endless`, the last ones may be short.

    Frames that have `kinds` take turns one by one, and each batch holds one kind.
    """

    def __init__(self, frames: Any, size: int, endless: bool = False) -> None:
        self.frames, self.size, self.endless = frames, size, endless
        self.kinds = getattr(frames, "kinds", 1)

    def __len__(self) -> int:
        turns, rest = divmod(len(self.frames), self.size * self.kinds)
        return turns * self.kinds + min(rest, self.kinds)

    def __getitem__(self, number: int) -> Batch:
        turn, kind = divmod(number, self.kinds)
        return self.starting_at(turn * self.size * self.kinds + kind)

    def starting_at(self, first: int) -> Batch:
        """The batch whose first frame has this number."""
        numbers = range(first, first + self.size * self.kinds, self.kinds)
        return Batch.of([self.frames[n] for n in numbers if self.endless or n < len(self.frames)])

    def __iter__(self) -> Iterator[Batch]:
        return map(self.__getitem__, count() if self.endless else range(len(self)))


class FreshFrames(DistributedSampler[int]):
    """Each epoch takes the next numbers, shared among the ranks, so that none is seen twice."""

    def __init__(
        self, frames: Dataset[Any], ranks: int, rank: int, epoch: Callable[[], float]
    ) -> None:
        super().__init__(frames, ranks, rank, shuffle=False)
        # Asked for, not waited for: on resuming, loader workers start before `set_epoch`.
        self.current_epoch = epoch

    def __iter__(self) -> Iterator[int]:
        first = round(self.current_epoch() * self.total_size)
        yield from range(first + self.rank, first + self.total_size, self.num_replicas)


class FrameSource(LightningDataModule):
    """A source of frames. Subclasses give datasets of `Sample`s."""

    def __init__(self, batch_size: int, workers: int) -> None:
        super().__init__()
        check_integer("batch_size", batch_size, 1, MAX_BATCH)
        check_integer("workers", workers, 0, 256)
        self.batch_size, self.workers = int(batch_size), int(workers)

    def training_frames(self, codebook: Codebook) -> Any:
        """Its length is an epoch's, and numbers past that are the frames of later epochs."""
        raise NotImplementedError

    def held_out_frames(self, codebook: Codebook) -> Any:
        """The frames to validate on."""
        raise NotImplementedError

    def differentiable_frames(self, codebook: Codebook) -> Any:
        """`training_frames` with a gradient, each sent on the codebook as it then is."""
        raise InputError(NEEDS_SIMULATION)

    def frames_to_test(self, codebook: Codebook) -> Any:
        """Frames that neither training nor validation has."""
        raise InputError(f"{type(self).__name__} has no test frames: implement frames_to_test")

    def batches(self, codebook: Codebook) -> Iterator[Batch]:
        """Training batches without end, beside the codebook, for a loop of your own."""
        if is_trainable(codebook):
            frames = self.differentiable_frames(codebook)
        else:
            frames = self.training_frames(on_device(codebook, CPU))
        return (batch.to(codebook.device) for batch in Batches(frames, self.batch_size, True))

    def train_dataloader(self) -> DataLoader[Batch]:
        trainer: Any = self.trainer
        make = self.differentiable_frames if self._is_learning() else self.training_frames
        frames = make(self._codebook())
        batches = Batches(frames, self.batch_size, endless=True)
        # Counted in batches, since Lightning's count of epochs depends on how a run was resumed.
        progress, ranks = trainer.fit_loop.epoch_loop.batch_progress, trainer.world_size
        each = -(-len(batches) // ranks)
        sampler = FreshFrames(
            batches, ranks, trainer.global_rank, lambda: progress.total.processed / each
        )
        return self._loader(batches, sampler=sampler)

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader(Batches(self.held_out_frames(self._codebook()), self.batch_size))

    def test_dataloader(self) -> DataLoader[Batch]:
        return self._loader(Batches(self.frames_to_test(self._codebook()), self.batch_size))

    def predict_dataloader(self) -> DataLoader[Batch]:
        return self.test_dataloader()

    def _codebook(self) -> Codebook:
        module: Any = self.trainer and self.trainer.lightning_module
        return module.placed().codebook if self._is_learning() else module.cpu_codebook

    def _is_learning(self) -> bool:
        """Whether the codebook changes, which a copy of it or a worker process would miss."""
        return getattr(self.trainer and self.trainer.lightning_module, "trains_codebook", False)

    def _loader(self, batches: Batches, **options: Any) -> DataLoader[Batch]:
        workers = 0 if self._is_learning() else self.workers
        return DataLoader(batches, None, num_workers=workers, **options)
