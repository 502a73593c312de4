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
from torchfasura.core.tensors import as_bits
from torchfasura.files.arrays import open_arrays
from torchfasura.files.saved_frames import check_sent_with
from torchfasura.scheme import Codebook
from torchfasura.training.batches import Sample
from torchfasura.training.loading import FrameSource


class FrameFile:
    """A file of saved frames, read one frame at a time."""

    def __init__(self, path: str | Path, codebook: Codebook) -> None:
        self.path, scheme, stack = path, codebook.scheme, ExitStack()
        weakref.finalize(self, stack.close)
        self.arrays = {
            name.lower(): a for name, a in stack.enter_context(open_arrays(path)).items()
        }
        check_sent_with(path, codebook)
        self.count, _, antennas = self._shape("received", None, scheme.channel_uses, None)
        _, most, _ = self._shape("messages", self.count, None, scheme.message_bits)
        if "channels" in self.arrays:
            self._shape("channels", self.count, most, antennas)
        self.users = self._for_each("users", most)
        self.noise = self._for_each("noise_variance", math.nan)
        if not np.isin(self.users, range(1, most + 1)).all():
            raise InputError(f"each frame of {path} must hold from 1 to {most} `users`")

    def __getitem__(self, number: int) -> Frame:
        users, noise = int(self.users[number]), float(self.noise[number])
        messages = self._read("messages", number)[:users]
        channels = torch.zeros(users, 0)
        # Without the noise variance the receiver chooses its own scale, and channels would not fit.
        if "channels" in self.arrays and not math.isnan(noise):
            channels = self._read("channels", number)[:users]
        return Frame(
            self._read("received", number).to(torch.complex64),
            noise,
            as_bits(f"`messages` in {self.path}", messages, messages.shape[-1]),
            channels.to(torch.complex64),
        )

    def _read(self, name: str, number: int) -> Tensor:
        return torch.from_numpy(self.arrays[name].read(np.s_[number : number + 1, :, :])[0])

    def _shape(self, name: str, *sizes: int | None) -> tuple[int, ...]:
        shape = self.arrays[name].shape if name in self.arrays else ()
        if len(shape) != 3 or any(a not in (None, b) for a, b in zip(sizes, shape, strict=True)):
            wanted = ", ".join("any" if size is None else str(size) for size in sizes)
            raise InputError(f"{self.path} must hold `{name}` [{wanted}], with the frames first")
        if name != "messages" and not self.arrays[name].is_complex:
            raise InputError(f"`{name}` in {self.path} must be complex")
        return shape

    def _for_each(self, name: str, default: float) -> np.ndarray:
        values = self.arrays[name].whole().ravel() if name in self.arrays else np.array([default])
        if len(values) not in (1, self.count):
            raise InputError(f"`{name}` in {self.path} must be one number, or one for each frame")
        return np.broadcast_to(values, self.count)


class _Part(Dataset[Sample]):
    """Some frames of a file. Numbers past its length go through them again, in another order."""

    def __init__(self, file: FrameFile, numbers: range, seed: int) -> None:
        self.file, self.numbers, self.seed = file, numbers, seed

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, number: int) -> Sample:
        turn, place = divmod(number, len(self))
        order = np.random.default_rng([self.seed, turn]).permutation(self.numbers)
        return Sample(number, vars(self.file[int(order[place])]))


class SavedFrames(FrameSource):
    """The frames in a file, with or without their true channels. `docs/files.md` has the format.

    Args:
        path: A .npz or .mat file, such as `simulate --save-frames` writes.
        validation_frames: How many of its last frames to hold out. By default a fifth.
        seed: Seed of their order.
        batch_size: Frames in each step.
        test_frames: How many frames before those to keep for the test. Give it when you train.
    """

    def __init__(
        self,
        path: str | Path,
        validation_frames: int | None = None,
        seed: int = 0,
        batch_size: int = 1,
        test_frames: int = 0,
    ) -> None:
        super().__init__(batch_size, workers=0)
        check_integer("seed", seed, 0, 2**63 - 1)
        self.path, self.validation_frames, self.seed = path, validation_frames, seed
        self.test_frames = test_frames

    def training_frames(self, codebook: Codebook) -> _Part:
        return self._parts(codebook)[0]

    def held_out_frames(self, codebook: Codebook) -> _Part:
        return self._parts(codebook)[1]

    def frames_to_test(self, codebook: Codebook) -> _Part:
        if not self.test_frames:
            raise InputError(
                f"no frames of {self.path} were kept for a test: give `test_frames`, and train "
                "with it too, or test on another file"
            )
        return self._parts(codebook)[2]

    def _parts(self, codebook: Codebook) -> list[_Part]:
        file = FrameFile(self.path, codebook)
        if file.count < 2:
            raise InputError(f"{self.path} needs two frames or more, so that one can be held out")
        held = max(file.count // 5, 1) if self.validation_frames is None else self.validation_frames
        check_integer("validation_frames", held, 1, file.count - 1)
        check_integer("test_frames", self.test_frames, 0, file.count - held - 1)
        numbers, kept = range(file.count), held + self.test_frames
        parts = numbers[:-kept], numbers[-held:], numbers[-kept:-held]
        return [_Part(file, part, self.seed) for part in parts]
