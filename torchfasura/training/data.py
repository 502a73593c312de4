"""Simulated frames for training, validation and test, each made from its seed and number alone."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch.utils.data import Dataset

from torchfasura.channel import Purpose, frame_generator
from torchfasura.channel.frames import draw_repeatable_frame
from torchfasura.channel.gradients import check_passes_gradients
from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.limits import MAX_FRAMES, MAX_USERS
from torchfasura.core.plain import as_list, make_fields_plain, or_default
from torchfasura.experiments.running.runner import check_grid
from torchfasura.experiments.setup import build_channel
from torchfasura.scheme import Codebook
from torchfasura.serialization.config import match_keys
from torchfasura.training.batches import FrameSource, Sample

BATCHES_PER_EPOCH = 32
"""The default length of an epoch, in batches."""


@dataclass(init=False)
class Condition:
    """The load, Eb/N0 and channel at which to simulate frames.

    A pair of values is a range, from which each frame draws its own value uniformly.

    Args:
        users: The number of users, K.
        ebn0_db: Eb/N0 in dB.
        antennas: The number of antennas, M. By default 50, or those of a cell-free array.
        channel: Effects on top of Rayleigh fading, each a class path or {class_path, init_args}.
    """

    # OmegaConf refuses a dataclass whose fields have unions of containers as their types. So the
    # exact types stand in the constructor, from which the command line reads them.
    users: Any
    ebn0_db: Any
    antennas: int | None = None
    channel: Any = None

    def __init__(
        self,
        users: int | tuple[int, int],
        ebn0_db: float | tuple[float, float],
        antennas: int | None = None,
        channel: list[str | dict[str, Any]] | None = None,
    ) -> None:
        self.users = users
        self.ebn0_db = ebn0_db
        self.antennas = antennas
        self.channel = channel
        make_fields_plain(self)
        self.channel = as_list(self.channel or [])
        check_grid(_range_ends(self.users), [self.antennas], _range_ends(self.ebn0_db), 1)
        if self.antennas is None:
            self.antennas = build_channel(None, self.channel).antennas
        check_integer("users in training", min(_range_ends(self.users)), 1, MAX_USERS)

    def middle(self) -> "Condition":
        """Return this condition with each range replaced by its midpoint."""
        users = round(_interpolate_range(self.users, 0.5))
        ebn0_db = _interpolate_range(self.ebn0_db, 0.5)
        return Condition(users, ebn0_db, self.antennas, self.channel)


class SimulatedDataset(Dataset[Sample]):
    """A dataset that simulates each frame on demand, from the seed and the frame's number.

    Every number from 0 up gives a frame, even beyond `count`.

    Args:
        codebook: The codebook that sends the messages.
        conditions: The conditions, which take turns.
        purpose: Training, validation or test. Each has its own random numbers.
        seed: Seed of the frames.
        count: The length of the dataset.
        batch_size: How many frames in a row have the same condition.
        differentiable: Whether the samples have a gradient for the codebook's parameters.

    Attributes:
        channels: The channel of each condition.
        kinds: The step between the numbers of the frames that `Batches` puts into one batch.
    """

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
        self.codebook = codebook
        self.conditions = conditions
        self.purpose = purpose
        self.seed = seed
        self.count = count
        self.batch_size = batch_size
        self.differentiable = differentiable
        self.channels = [
            build_channel(condition.antennas, condition.channel) for condition in conditions
        ]
        # In training the conditions change batch by batch, and otherwise frame by frame.
        self.kinds = 1 if purpose == Purpose.TRAINING else len(conditions)
        if differentiable:
            for channel in self.channels:
                check_passes_gradients(channel, codebook.scheme.channel_uses, codebook.device)

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, number: int) -> Sample:
        """Simulate the frame with this number, drawing K and Eb/N0 from its condition's ranges."""
        generator = frame_generator(self.purpose, self.seed, number)
        condition_index = number // self.batch_size % len(self.conditions)
        condition = self.conditions[condition_index]
        users_fraction, ebn0_fraction = torch.rand(2, generator=generator).tolist()
        frame = draw_repeatable_frame(
            self.codebook,
            self.channels[condition_index],
            round(_interpolate_range(condition.users, users_fraction)),
            _interpolate_range(condition.ebn0_db, ebn0_fraction),
            generator,
            differentiable=self.differentiable,
        )
        return Sample(number, vars(frame))


class SimulatedFrames(FrameSource):
    """Simulates frames on the model's codebook, separate ones for training, validation and test.

    Args:
        training: The kinds of frame to train on, which take turns batch by batch.
        validation: The kinds to validate on. By default the same.
        frames_per_epoch: New training frames between validations. By default 32 batches.
        validation_frames: How many frames to validate on. The same ones serve every validation.
        seed: Seed of all frames. By default the training frames follow `seed_everything`, and the
            validation and test frames have seed 0.
        workers: Processes that simulate frames beside the training, unless the codebook learns.
        batch_size: Frames in each step.
        test: The kinds to test and predict on. By default those of validation.
        test_frames: How many frames to test and predict on.
    """

    def __init__(
        self,
        training: list[Condition],
        validation: list[Condition] | None = None,
        frames_per_epoch: int | None = None,
        validation_frames: int = 16,
        seed: int | None = None,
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
        self.training = _as_conditions(training)
        self.validation = _as_conditions(validation or training)
        self.frames_per_epoch = int(frames_per_epoch)
        self.validation_frames = int(validation_frames)
        check_integer("test_frames", test_frames, 1, MAX_FRAMES)
        self.test = _as_conditions(test or self.validation)
        self.test_frames = int(test_frames)
        if seed is not None:
            check_integer("seed", seed, 0, 2**63 - 1)
        self.seed = seed

    def training_frames(self, codebook: Codebook) -> SimulatedDataset:
        sizes = self.frames_per_epoch, self.batch_size
        return SimulatedDataset(
            codebook,
            self.training,
            Purpose.TRAINING,
            or_default(self.seed, self.training_seed),
            *sizes,
        )

    def differentiable_frames(self, codebook: Codebook) -> SimulatedDataset:
        sizes = self.frames_per_epoch, self.batch_size
        return SimulatedDataset(
            codebook,
            self.training,
            Purpose.TRAINING,
            or_default(self.seed, self.training_seed),
            *sizes,
            differentiable=True,
        )

    def frames_to_test(self, codebook: Codebook) -> SimulatedDataset:
        return self._evaluation_frames(codebook, self.test, Purpose.REPORT, self.test_frames)

    def held_out_frames(
        self, codebook: Codebook, conditions: list[Condition] | None = None
    ) -> SimulatedDataset:
        """Return the dataset of validation frames, at other `conditions` if those are given."""
        conditions = conditions or self.validation
        return self._evaluation_frames(
            codebook, conditions, Purpose.VALIDATION, self.validation_frames
        )

    def _evaluation_frames(
        self, codebook: Codebook, conditions: list[Condition], purpose: Purpose, count: int
    ) -> SimulatedDataset:
        """Return a dataset of `count` validation or test frames, shared evenly among `conditions`.

        The frames do not depend on the batch size.
        """
        if count < len(conditions):
            warnings.warn(
                f"{count} frames meet only the first {count} of {len(conditions)} conditions: "
                "raise validation_frames or test_frames, or list fewer in `validation` or `test`",
                stacklevel=1,
            )
        return SimulatedDataset(codebook, conditions, purpose, self.seed or 0, count)


def _as_conditions(given: Any) -> list[Condition]:
    """Return a list of `Condition`s from one or several, each of which may be a mapping."""
    names = [each.name for each in fields(Condition)]
    return [
        Condition(**match_keys(each, names, "field of a condition"))
        if isinstance(each, Mapping)
        else each
        for each in as_list(given)
    ]


def _range_ends(value: Any) -> tuple[Any, ...]:
    """Return `(low, high)` of a range. A single value is both ends."""
    if not isinstance(value, Sequence):
        return value, value
    if len(value) != 2:
        raise InputError(f"a range has two ends, got {value!r}: give a Condition for each value")
    return tuple(value)


def _interpolate_range(value: float | tuple[float, float], fraction: float) -> float:
    """Return the point at `fraction` of the way through a range. A single value gives itself."""
    low, high = _range_ends(value)
    return float(low + fraction * (high - low))
