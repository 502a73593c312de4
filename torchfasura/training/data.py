"""Frames for training and validation, each made from its seed and number alone."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchfasura.channel import Frame, Purpose, draw_frame, frame_generator
from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.limits import MAX_FRAMES, MAX_USERS
from torchfasura.experiments.runner import check_grid
from torchfasura.experiments.setup import build_channel
from torchfasura.scheme import Codebook


@dataclass
class Condition:
    """A kind of frame. A pair of values is a range, drawn from uniformly.

    Args:
        users: K.
        ebn0_db: Eb/N0 in dB.
        antennas: M.
        channel: Effects on top of Rayleigh fading, each a class path or {class_path, init_args}.
    """

    users: int | tuple[int, int]
    ebn0_db: float | tuple[float, float]
    antennas: int = 50
    channel: list[str | dict[str, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_grid(_ends(self.users), [self.antennas], _ends(self.ebn0_db), 1)
        check_integer("users in training", min(_ends(self.users)), 1, MAX_USERS)


class Sample(NamedTuple):
    """A frame and its number. Its fields are plain, so that Lightning can move them."""

    number: int
    values: dict[str, Any]

    @property
    def frame(self) -> Frame:
        """The frame itself."""
        return Frame(**self.values)


class Frames(Dataset[Sample]):
    """Frame i is of condition `i mod len(conditions)`. Any i from 0 up is a frame."""

    def __init__(
        self,
        codebook: Codebook,
        conditions: Sequence[Condition],
        purpose: Purpose,
        seed: int,
        count: int,
    ) -> None:
        self.codebook, self.purpose, self.seed, self.count = codebook, purpose, seed, count
        self.conditions = conditions
        self.channels = [build_channel(each.antennas, each.channel) for each in conditions]

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, number: int) -> Sample:
        generator = frame_generator(self.purpose, self.seed, number)
        kind = number % len(self.conditions)
        condition, shares = self.conditions[kind], torch.rand(2, generator=generator).tolist()
        users, ebn0_db = map(_between, (condition.users, condition.ebn0_db), shares)
        frame = draw_frame(self.codebook, self.channels[kind], round(users), ebn0_db, generator)
        return Sample(number, vars(frame))


class FreshFrames(DistributedSampler[int]):
    """Each epoch takes the next frames, shared among the ranks, so that none is seen twice."""

    def __init__(self, frames: Frames, ranks: int, rank: int, epoch: Callable[[], int]) -> None:
        super().__init__(frames, ranks, rank, shuffle=False)
        # Asked for, not waited for: on resuming, loader workers start before `set_epoch`.
        self.current_epoch = epoch

    def __iter__(self) -> Iterator[int]:
        first = self.current_epoch() * self.total_size
        return iter(range(first + self.rank, first + self.total_size, self.num_replicas))


class SimulatedFrames(LightningDataModule):
    """Frames on the codebook of the model, one at a time. No reported result uses their seeds.

    Args:
        training: The kinds of frame to train on, in turn.
        validation: The kinds to validate on. By default the same.
        frames_per_epoch: New training frames between validations.
        validation_frames: The same frames serve every validation.
        seed: Seed of the frames.
        workers: Processes that simulate frames beside the training.
    """

    def __init__(
        self,
        training: list[Condition],
        validation: list[Condition] | None = None,
        frames_per_epoch: int = 32,
        validation_frames: int = 16,
        seed: int = 0,
        workers: int = 0,
    ) -> None:
        super().__init__()
        if not training:
            raise InputError("data.training needs at least one condition, with users and ebn0_db")
        check_integer("frames_per_epoch", frames_per_epoch, 1, MAX_FRAMES)
        check_integer("validation_frames", validation_frames, 1, MAX_FRAMES)
        check_integer("workers", workers, 0, 256)
        self.training, self.validation = training, validation or training
        self.frames_per_epoch, self.validation_frames = frames_per_epoch, validation_frames
        self.seed, self.workers = seed, workers

    def train_dataloader(self) -> DataLoader[Sample]:
        trainer = self.trainer
        assert trainer is not None
        frames = self._frames(self.training, Purpose.TRAINING, self.frames_per_epoch)
        # `current_epoch` still names the old epoch when a resumed run starts its loader.
        epochs: Any = trainer.fit_loop.epoch_progress
        ranks, rank = trainer.world_size, trainer.global_rank
        sampler = FreshFrames(frames, ranks, rank, lambda: epochs.current.processed)
        return DataLoader(frames, None, sampler=sampler, num_workers=self.workers)

    def val_dataloader(self) -> DataLoader[Sample]:
        frames = self._frames(self.validation, Purpose.VALIDATION, self.validation_frames)
        return DataLoader(frames, None, num_workers=self.workers)

    def _frames(self, conditions: list[Condition], purpose: Purpose, count: int) -> Frames:
        assert self.trainer is not None
        model: Any = self.trainer.lightning_module
        return Frames(model.cpu_codebook, conditions, purpose, self.seed, count)


def _ends(given: Any) -> tuple[Any, ...]:
    return tuple(given) if isinstance(given, Sequence) else (given, given)


def _between(given: float | tuple[float, float], share: float) -> float:
    low, high = _ends(given)
    return float(low + share * (high - low))
