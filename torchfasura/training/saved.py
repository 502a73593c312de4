"""Frames from a file, for training and fine-tuning."""

import math
import weakref
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchfasura.channel import Frame
from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.plain import or_default
from torchfasura.core.tensors import as_bits
from torchfasura.files.arrays import open_arrays
from torchfasura.files.saved_frames import check_same_codebook
from torchfasura.scheme import Codebook
from torchfasura.training.batches import FrameSource, Sample


class FrameFile:
    """A file of saved frames, read one frame at a time.

    Opening checks the arrays' shapes, and that the frames were sent on `codebook`.

    Attributes:
        arrays: The file's arrays, not yet read, by their names in lower case.
        count: The number of frames.
        users: The number of users in each frame, `[count]`.
        noise: The noise variance of each frame, `[count]`. It is NaN if the file has none.
    """

    def __init__(self, path: str | Path, codebook: Codebook) -> None:
        self.path = path
        scheme = codebook.scheme
        # The file stays open for as long as this object lives.
        stack = ExitStack()
        weakref.finalize(self, stack.close)
        arrays = stack.enter_context(open_arrays(path))
        self.arrays = {name.lower(): array for name, array in arrays.items()}
        check_same_codebook(path, codebook)
        self.count, _, antennas = self._check_shape("received", None, scheme.channel_uses, None)
        _, max_users, _ = self._check_shape("messages", self.count, None, scheme.message_bits)
        if "channels" in self.arrays:
            self._check_shape("channels", self.count, max_users, antennas)
        self.users = self._read_per_frame_values("users", max_users)
        self.noise = self._read_per_frame_values("noise_variance", math.nan)
        if not np.isin(self.users, range(1, max_users + 1)).all():
            raise InputError(f"each frame of {path} must hold from 1 to {max_users} `users`")

    def __getitem__(self, number: int) -> Frame:
        """Read one frame. Its channels are empty if the file lacks them or the noise variance."""
        users = int(self.users[number])
        noise = float(self.noise[number])
        messages = self._read_frame_of("messages", number)[:users]
        channels = torch.zeros(users, 0)
        # Without the noise variance the receiver chooses its own scale, and channels would not fit.
        if "channels" in self.arrays and not math.isnan(noise):
            channels = self._read_frame_of("channels", number)[:users]
        return Frame(
            self._read_frame_of("received", number).to(torch.complex64),
            noise,
            as_bits(f"`messages` in {self.path}", messages, messages.shape[-1]),
            channels.to(torch.complex64),
        )

    def _read_frame_of(self, name: str, number: int) -> Tensor:
        """Read `array[number]` from the file's three-dimensional array `name`."""
        return torch.from_numpy(self.arrays[name].read(np.s_[number : number + 1, :, :])[0])

    def _check_shape(self, name: str, *sizes: int | None) -> tuple[int, ...]:
        """Check that the array `name` has three axes of these `sizes`, and return its shape.

        None stands for any size. Every array but `messages` must also be complex.
        """
        shape = self.arrays[name].shape if name in self.arrays else ()
        if len(shape) != 3 or any(
            size not in (None, actual) for size, actual in zip(sizes, shape, strict=True)
        ):
            wanted = ", ".join("any" if size is None else str(size) for size in sizes)
            raise InputError(f"{self.path} must hold `{name}` [{wanted}], with the frames first")
        if name != "messages" and not self.arrays[name].is_complex:
            raise InputError(f"`{name}` in {self.path} must be complex")
        return shape

    def _read_per_frame_values(self, name: str, default: float) -> np.ndarray:
        """Return the array `name` as `[count]`, from one number for all frames or one for each.

        If the file has no such array, every frame gets `default`.
        """
        values = self.arrays[name].whole().ravel() if name in self.arrays else np.array([default])
        if len(values) not in (1, self.count):
            raise InputError(f"`{name}` in {self.path} must be one number, or one for each frame")
        return np.broadcast_to(values, self.count)


class _FileSplit(Dataset[Sample]):
    """The frames of a file that have the given `numbers`, as a dataset in shuffled order.

    Indices past its length go through the same frames again, in a new order for each epoch.
    """

    def __init__(self, file: FrameFile, numbers: range, seed: int) -> None:
        self.file = file
        self.numbers = numbers
        self.seed = seed

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, number: int) -> Sample:
        epoch, position = divmod(number, len(self))
        order = np.random.default_rng([self.seed, epoch]).permutation(self.numbers)
        return Sample(number, vars(self.file[int(order[position])]))


class SavedFrames(FrameSource):
    """The frames in a file, with or without their true channels. `docs/files.md` has the format.

    Args:
        path: A .npz or .mat file, such as `simulate --save-frames` writes.
        validation_frames: How many of its last frames to hold out. By default a fifth.
        seed: Seed of the order in which the frames are used. By default that of `seed_everything`.
        batch_size: Frames in each step.
        test_frames: How many more frames to hold out for the test. Give it when you train too.
    """

    def __init__(
        self,
        path: str | Path,
        validation_frames: int | None = None,
        seed: int | None = None,
        batch_size: int = 1,
        test_frames: int = 0,
    ) -> None:
        super().__init__(batch_size, workers=0)
        check_integer("seed", seed or 0, 0, 2**63 - 1)
        self.path = path
        self.validation_frames = validation_frames
        self.seed = seed
        self.test_frames = test_frames

    def training_frames(self, codebook: Codebook) -> _FileSplit:
        """Return the file's frames that are held out for neither validation nor the test."""
        return self._split_file(codebook)[0]

    def held_out_frames(self, codebook: Codebook) -> _FileSplit:
        """Return the file's last `validation_frames` frames, to validate on."""
        return self._split_file(codebook)[1]

    def frames_to_test(self, codebook: Codebook) -> _FileSplit:
        """Return the `test_frames` frames that come just before the validation frames."""
        if not self.test_frames:
            raise InputError(
                f"no frames of {self.path} were kept for a test: give `test_frames`, and train "
                "with it too, or test on another file"
            )
        return self._split_file(codebook)[2]

    def _split_file(self, codebook: Codebook) -> list[_FileSplit]:
        """Open the file, and return its training, validation and test frames, in that order.

        In the file the training frames come first, then the test's, and the validation's last.
        """
        file = FrameFile(self.path, codebook)
        if file.count < 2:
            raise InputError(f"{self.path} needs two frames or more, so that one can be held out")
        validation_frames = self.validation_frames
        if validation_frames is None:
            validation_frames = max(file.count // 5, 1)
        check_integer("validation_frames", validation_frames, 1, file.count - 1)
        check_integer("test_frames", self.test_frames, 0, file.count - validation_frames - 1)
        held_out = validation_frames + self.test_frames
        numbers = range(file.count)
        training = numbers[:-held_out]
        validation = numbers[-validation_frames:]
        test = numbers[-held_out:-validation_frames]
        held_out_splits = [_FileSplit(file, split, self.seed or 0) for split in (validation, test)]
        return [
            _FileSplit(file, training, or_default(self.seed, self.training_seed)),
            *held_out_splits,
        ]
