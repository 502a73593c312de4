"""Frames with their truth, as training takes them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfasura.channel import Frame
from torchfasura.metrics import Truth


class Sample(NamedTuple):
    """A frame and its number. Its fields are plain, so that Lightning can move them."""

    number: int
    values: dict[str, Any]

    @property
    def frame(self) -> Frame:
        """The frame itself."""
        return Frame(**self.values)


class Batch(NamedTuple):
    """Frames on the same number of antennas.

    Attributes:
        received: Complex `[frames, n, M]`.
        noise_variance: Real `[frames]`, or None if it is not known.
        truth: The users' messages and, if they are known, their channels.
        number: Of the first frame.
    """

    received: Tensor
    noise_variance: Tensor | None
    truth: Truth
    number: int

    @classmethod
    def of(cls, samples: Sequence[Sample]) -> "Batch":
        """Stack some frames. A noise variance of NaN stands for not known."""
        frames = [sample.frame for sample in samples]
        received = torch.stack([frame.received for frame in frames])
        noise = torch.tensor([frame.noise_variance for frame in frames], dtype=torch.float64)
        known = None if noise.isnan().any() else noise
        return cls(received, known, Truth.of(frames), samples[0].number)

    @property
    def users(self) -> Tensor:
        """int64 `[frames]`."""
        return self.truth.present.sum(-1)

    @property
    def frame(self) -> Frame:
        """The first frame."""
        messages, channels, present = (part[0] for part in self.truth)
        noise = torch.nan if self.noise_variance is None else float(self.noise_variance[0])
        return Frame(self.received[0], noise, messages[present], channels[present])

    def to(self, device: torch.device | str, **_: Any) -> "Batch":
        """The same on another device."""
        noise = None if self.noise_variance is None else self.noise_variance.to(device)
        truth = Truth(*(part.to(device) for part in self.truth))
        return Batch(self.received.to(device), noise, truth, self.number)
