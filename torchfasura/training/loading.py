"""Numbered frames to batches, for Lightning or for a loop of your own."""

from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchfasura.core.checks import CPU
from torchfasura.core.errors import check_integer
from torchfasura.core.limits import MAX_BATCH
from torchfasura.core.tensors import moved
from torchfasura.scheme import Codebook
from torchfasura.training.batches import Batch


class Batches(Dataset[Batch]):
    """Batch b is the frames from `b·size` on. Unless they are `endless`, the last may be short."""

    def __init__(self, frames: Any, size: int, endless: bool = False) -> None:
        self.frames, self.size, self.endless = frames, size, endless

    def __len__(self) -> int:
        return -(-len(self.frames) // self.size)

    def __getitem__(self, number: int) -> Batch:
        numbers = range(number * self.size, (number + 1) * self.size)
        return Batch.of([self.frames[n] for n in numbers if self.endless or n < len(self.frames)])

    def __iter__(self) -> Iterator[Batch]:
        return map(self.__getitem__, count() if self.endless else range(len(self)))


class FreshFrames(DistributedSampler[int]):
    """Each epoch takes the next numbers, shared among the ranks, so that none is seen twice."""

    def __init__(
        self, frames: Dataset[Any], ranks: int, rank: int, epoch: Callable[[], int]
    ) -> None:
        super().__init__(frames, ranks, rank, shuffle=False)
        # Asked for, not waited for: on resuming, loader workers start before `set_epoch`.
        self.current_epoch = epoch

    def __iter__(self) -> Iterator[int]:
        first = self.current_epoch() * self.total_size
        yield from range(first + self.rank, first + self.total_size, self.num_replicas)


class FrameSource(LightningDataModule):
    """A source of frames. Subclasses give datasets of `Sample`s, on a codebook on the CPU."""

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

    def batches(self, codebook: Codebook) -> Iterator[Batch]:
        """Training batches without end, beside the codebook, for a loop of your own."""
        frames = self.training_frames(moved(codebook, CPU))
        return (batch.to(codebook.device) for batch in Batches(frames, self.batch_size, True))

    def train_dataloader(self) -> DataLoader[Batch]:
        trainer: Any = self.trainer
        frames = self.training_frames(trainer.lightning_module.cpu_codebook)
        batches = Batches(frames, self.batch_size, endless=True)
        # `current_epoch` still names the old epoch when a resumed run starts its loader.
        epochs = trainer.fit_loop.epoch_progress
        ranks = trainer.world_size
        rank = trainer.global_rank
        sampler = FreshFrames(batches, ranks, rank, lambda: epochs.current.processed)
        return self._loader(batches, sampler=sampler)

    def val_dataloader(self) -> DataLoader[Batch]:
        trainer: Any = self.trainer
        frames = self.held_out_frames(trainer.lightning_module.cpu_codebook)
        return self._loader(Batches(frames, self.batch_size))

    def _loader(self, batches: Batches, **options: Any) -> DataLoader[Batch]:
        return DataLoader(batches, None, num_workers=self.workers, **options)
