"""The contract of a whole scheme, for one that does not fit FASURA's six slots."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.limits import MAX_CHANNEL_USES, MAX_MESSAGE_BITS
from torchfasura.core.precision import with_full_precision_products
from torchfasura.core.tensors import energy


class Messages(NamedTuple):
    """The messages that a `System` has decoded, padded to one number of slots for each frame.

    Attributes:
        messages: uint8 `[frames, slots, B]`: the bits.
        valid: bool `[frames, slots]`: which slots hold a message.
    """

    messages: Tensor
    valid: Tensor


class System(nn.Module):
    """A transmitter with its receiver. Every experiment but `diagnose` takes a subclass.

    Args:
        message_bits: Bits in a message (B). The noise variance is `1/(B·Eb/N0)`.
        channel_uses: Complex samples in a frame (n).
    """

    anchor: Tensor

    def __init__(self, message_bits: int, channel_uses: int) -> None:
        super().__init__()
        check_integer("message_bits", message_bits, 1, MAX_MESSAGE_BITS)
        check_integer("channel_uses", channel_uses, 1, MAX_CHANNEL_USES)
        self.message_bits = message_bits
        self.channel_uses = channel_uses
        # This empty buffer follows `.to(device)`, so that a system with no tensors has a device.
        self.register_buffer("anchor", torch.empty(0), persistent=False)

    @property
    def device(self) -> torch.device:
        """The device on which the system transmits and decodes."""
        return self.anchor.device

    def transmit(self, messages: Tensor) -> Tensor:
        """Turn uint8 messages `[K, B]` into complex signals `[K, n]`, each of energy at most 1."""
        raise NotImplementedError

    def forward(self, y: Tensor, noise_variance: float, users: Tensor) -> Messages:
        """Decode complex `y [frames, n, M]`, given each frame's number of `users [frames]`.

        Channels have unit mean gain, and `noise_variance` is that of one complex sample.
        """
        raise NotImplementedError


class FrameByFrame(System):
    """A `System` whose receiver takes one frame at a time. A subclass implements `decode`."""

    def decode(self, y: Tensor, noise_variance: float, users: int) -> Tensor:
        """Decode complex64 `y [n, M]` to uint8 messages `[D, B]`, with D at most `users`."""
        raise NotImplementedError

    @torch.no_grad()
    @with_full_precision_products
    def forward(self, y: Tensor, noise_variance: float, users: Tensor) -> Messages:
        """Decode one frame after another, with no gradient and with TF32 turned off.

        Args:
            y: Complex `[frames, n, M]`, scaled so that channels have unit mean gain.
            noise_variance: The variance of one complex noise sample.
            users: int64 `[frames]`: the most messages to return for each frame.

        Returns:
            Messages `[frames, slots, B]`, and which slots are valid.
        """
        if y.ndim != 3 or y.shape[1] != self.channel_uses or not y.isfinite().all():
            raise InputError(f"y must be finite, and [frames, {self.channel_uses}, antennas]")
        if not len(y):
            no_messages = y.new_zeros(0, 0, self.message_bits, dtype=torch.uint8)
            return Messages(no_messages, y.new_zeros(0, 0, dtype=torch.bool))
        noise_variances = (
            torch.as_tensor(noise_variance, dtype=torch.float64).expand(len(y)).tolist()
        )
        user_counts = torch.as_tensor(users).expand(len(y)).tolist()
        messages = [*map(self.decode, y.to(torch.complex64), noise_variances, user_counts)]
        valid = [rows.new_ones(len(rows), dtype=torch.bool) for rows in messages]
        return Messages(*(nn.utils.rnn.pad_sequence(rows, True) for rows in (messages, valid)))


def transmit_and_check(system: System, messages: Tensor) -> Tensor:
    """Return `system.transmit(messages)`, after checking the signals' shape, dtype and energy."""
    signals = system.transmit(messages)
    name = type(system).__name__
    shape = [len(messages), system.channel_uses]
    if not isinstance(signals, Tensor) or list(signals.shape) != shape or not signals.is_complex():
        raise InputError(f"{name}.transmit must return a complex tensor {shape}")
    if not (energy(signals) <= 1.001).all():
        raise InputError(f"{name}.transmit must return signals of energy at most 1: normalise them")
    return signals


def check_messages(system: nn.Module, found: Any, frames: int, message_bits: int = 0) -> None:
    """Raise `InputError` unless a decoding result has the shapes and values of `Messages`.

    Args:
        system: The system or receiver that returned the result, which the error names.
        found: The result, with the attributes `messages` and `valid`.
        frames: The number of frames that were decoded.
        message_bits: Bits in a message. By default `system.message_bits`.
    """
    messages, valid = (torch.as_tensor(getattr(found, name, 0)) for name in Messages._fields)
    mask_shape = (frames, *valid.shape[-1:])
    length = message_bits or system.message_bits
    has_shapes = messages.shape == (*mask_shape, length) and valid.shape == mask_shape
    is_well_formed = has_shapes and valid.dtype == torch.bool
    if not is_well_formed or ((messages != 0) & (messages != 1) & valid.unsqueeze(-1)).any():
        raise InputError(
            f"{type(system).__name__} must return `messages` [{frames}, slots, {length}] of 0 and "
            f"1, and bool `valid` [{frames}, slots], as Messages"
        )
