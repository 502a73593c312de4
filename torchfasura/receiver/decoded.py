"""What a receiver returns."""

from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True)
class Decoded:
    """The messages of each frame, in the order found: `messages[valid]`.

    There are as many slots as users, if those were given. Slots that are not valid hold zeros.

    Attributes:
        messages: uint8 `[..., slots, B]`.
        valid: bool `[..., slots]`: which slots hold a message.
        rounds: int64 `[..., slots]`: the round that decoded each message, from 1.
        channels: Complex `[..., slots, M]`: each user's channel, in the units of the input.
        snr_db: Real `[..., slots]`: each user's power over the noise, per sample and antenna.
        users: int64 `[...]`: as given, or else estimated.
        noise_variance: Real `[...]`: as given, or else estimated.
        confidence: Real `[..., slots]`: the estimated probability that each message was sent.
        offsets: Real `[..., slots, 2]`: each user's timing and carrier offset, in cycles over the
            grid. Its last axis is empty unless the receiver tracks them.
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
