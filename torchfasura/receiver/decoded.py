"""What a receiver returns."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class Decoded:
    """What a receiver returns. `messages[valid]` is the decoded messages, in the order found.

    If `users` was given, there are as many slots as its largest value. Otherwise there are as many
    as the fullest frame needs. Slots that are not valid hold zeros.

    Attributes:
        messages: uint8 `[..., slots, B]`: the bits, with those of the index first.
        valid: bool `[..., slots]`: which slots hold a message.
        rounds: int64 `[..., slots]`: the round that decoded each message, from 1.
        channels: Complex `[..., slots, M]`: each user's channel, in the units of the input.
        snr_db: Real `[..., slots]`: each user's power over the noise in dB, per sample and antenna.
        users: int64 `[...]`: the number of users that the receiver was told, or else its estimate.
        noise_variance: Real `[...]`: of one complex sample, in the units of the input. It is what
            the receiver was told, or else its estimate.
        confidence: Real `[..., slots]`: the estimated probability that each message was sent.
        offsets: Real `[..., slots, 2]`: each user's timing and carrier offset, in cycles over the
            grid. Divide by the grid's `bandwidth_hz` and `duration_s` for seconds and hertz. Its
            last axis is empty unless the receiver tracks them.
        fell_back: bool `[...]`: the frames whose messages are from the paper's stages, since the
            receiver's own had stalled and it has a `fallback`.
        point_snr_db: Real `[..., slots, points]`: each message's strength at each access point, as
            the power of its estimated channel over the noise, per sample and antenna. There is one
            point, unless the receiver has `antennas_per_point`.
    """

    messages: Tensor
    valid: Tensor
    rounds: Tensor
    channels: Tensor
    snr_db: Tensor
    users: Tensor
    noise_variance: Tensor
    confidence: Tensor = field(default_factory=Tensor)
    offsets: Tensor = field(default_factory=Tensor)
    fell_back: Tensor = field(default_factory=Tensor)
    point_snr_db: Tensor = field(default_factory=Tensor)

    def to(self, device: torch.device | str, **_: object) -> "Decoded":
        """The same on another device."""
        return replace(self, **{name: values.to(device) for name, values in vars(self).items()})
