"""Single frames and batches of frames, each with the messages and channels that were sent."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfasura.channel import Frame
from torchfasura.metrics import Truth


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
