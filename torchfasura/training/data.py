"""Simulated frames for training, validation and test, each made from its seed and number alone."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch.utils.data import Dataset

from torchfasura.channel import Purpose, frame_generator
from torchfasura.channel.frames import repeatable_frame
from torchfasura.channel.gradients import check_passes_gradients
from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.limits import MAX_FRAMES, MAX_USERS
from torchfasura.core.plain import as_list, make_fields_plain
from torchfasura.experiments.running.runner import check_grid
from torchfasura.experiments.setup import build_channel
from torchfasura.scheme import Codebook
from torchfasura.training.batches import Sample
from torchfasura.training.loading import FrameSource

BATCHES_PER_EPOCH = 32


@dataclass
class Condition:
    """A kind of frame. A pair of values is a range, drawn from uniformly.

    Args:
        users: K.
        ebn0_db: Eb/N0 in dB.
        antennas: M. By default 50, or those of a cell-free array.
        channel: Effects on top of Rayleigh fading, each a class path or {class_path, init_args}.
    """

    users: int | tuple[int, int]
    ebn0_db: float | tuple[float, float]
    antennas: int | None = None
    channel: list[str | dict[str, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        make_fields_plain(self)
        self.channel = as_list(self.channel or [])
        check_grid(_ends(self.users), [self.antennas], _ends(self.ebn0_db), 1)
        if self.antennas is None:
            self.antennas = build_channel(None, self.channel).antennas
        check_integer("users in training", min(_ends(self.users)), 1, MAX_USERS)

    def middle(self) -> "Condition":
        """The condition in the middle of its ranges."""
        users, ebn0_db = _between(self.users, 0.5), _between(self.ebn0_db, 0.5)
        return Condition(round(users), ebn0_db, self.antennas, self.channel)


class Frames(Dataset[Sample]):
    """The conditions take turns, each for `batch_size` frames. Any number from 0 up is a frame."""

    def __init__(
        self,
        codebook: Codebook,
        conditions: Sequence[Condition],
        purpose: Purpose,
        seed: int,
        count: int,
        batch_size: int = 1,
        differentiable: bool = False,
    ) -> None:
        self.codebook, self.purpose, self.seed, self.count = codebook, purpose, seed, count
        self.conditions, self.batch_size = conditions, batch_size
        self.channels = [build_channel(each.antennas, each.channel) for each in conditions]
        self.differentiable, self.kinds = differentiable, len(conditions)
        if purpose == Purpose.TRAINING:  # whose conditions already come a batch at a time
            self.kinds = 1
        for channel in self.channels if differentiable else ():
            check_passes_gradients(channel, codebook.scheme.channel_uses, codebook.device)

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, number: int) -> Sample:
        generator = frame_generator(self.purpose, self.seed, number)
        kind = number // self.batch_size % len(self.conditions)
        condition, shares = self.conditions[kind], torch.rand(2, generator=generator).tolist()
        users, ebn0_db = map(_between, (condition.users, condition.ebn0_db), shares)
        sending = self.codebook, self.channels[kind], round(users), ebn0_db, generator
        frame = repeatable_frame(*sending, differentiable=self.differentiable)
        return Sample(number, vars(frame))


class SimulatedFrames(FrameSource):
    """Fresh frames on the codebook of the model. Training, validation and test have their own.

    Args:
        training: The kinds of frame to train on, which take turns batch by batch.
        validation: The kinds to validate on. By default the same.
        frames_per_epoch: New training frames between validations. By default 32 batches.
        validation_frames: The same frames serve every validation.
        seed: Seed of the frames.
        workers: Processes that simulate frames beside the training, unless the codebook learns.
        batch_size: Frames in each step.
        test: The kinds to test and predict on. By default those of validation.
        test_frames: How many.
    """

    def __init__(
        self,
        training: list[Condition],
        validation: list[Condition] | None = None,
        frames_per_epoch: int | None = None,
        validation_frames: int = 16,
        seed: int = 0,
        workers: int = 0,
        batch_size: int = 1,
        test: list[Condition] | None = None,
        test_frames: int = 64,
    ) -> None:
        super().__init__(batch_size, workers)
        if not training:
            raise InputError("data.training needs at least one condition, with users and ebn0_db")
        if frames_per_epoch is None:
            frames_per_epoch = BATCHES_PER_EPOCH * batch_size
        check_integer("frames_per_epoch", frames_per_epoch, 1, MAX_FRAMES)
        check_integer("validation_frames", validation_frames, 1, MAX_FRAMES)
        self.training, self.validation = as_list(training), as_list(validation or training)
        self.frames_per_epoch = int(frames_per_epoch)
        self.validation_frames = int(validation_frames)
        check_integer("test_frames", test_frames, 1, MAX_FRAMES)
        self.test, self.test_frames = as_list(test or self.validation), int(test_frames)
        self.seed = seed

    def training_frames(self, codebook: Codebook) -> Frames:
        sizes = self.frames_per_epoch, self.batch_size
        return Frames(codebook, self.training, Purpose.TRAINING, self.seed, *sizes)

    def differentiable_frames(self, codebook: Codebook) -> Frames:
        sizes = self.frames_per_epoch, self.batch_size
        return Frames(codebook, self.training, Purpose.TRAINING, self.seed, *sizes, True)

    def frames_to_test(self, codebook: Codebook) -> Frames:
        return self._to_measure(codebook, self.test, Purpose.REPORT, self.test_frames)

    def held_out_frames(
        self, codebook: Codebook, conditions: list[Condition] | None = None
    ) -> Frames:
        kinds = conditions or self.validation
        return self._to_measure(codebook, kinds, Purpose.VALIDATION, self.validation_frames)

    def _to_measure(
        self, codebook: Codebook, conditions: list[Condition], purpose: Purpose, count: int
    ) -> Frames:
        """The same frames at any batch size, shared evenly among the conditions."""
        if count < len(conditions):
            warnings.warn(
                f"{count} frames meet only the first {count} of {len(conditions)} conditions: "
                "raise validation_frames or test_frames, or list fewer in `validation` or `test`",
                stacklevel=1,
            )
        return Frames(codebook, conditions, purpose, self.seed, count)


def _ends(given: Any) -> tuple[Any, ...]:
    if isinstance(given, Sequence) and len(given) != 2:
        raise InputError(f"a range has two ends, got {given!r}: give a Condition for each value")
    return tuple(given) if isinstance(given, Sequence) else (given, given)


def _between(given: float | tuple[float, float], share: float) -> float:
    low, high = _ends(given)
    return float(low + share * (high - low))
