"""Decoding on the antennas that a front end has left in, and reporting in the input's units."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchfasura.core.tensors import first_true, power
from torchfasura.receiver.decoded import Decoded
from torchfasura.receiver.deferred_checks import DeferredChecks
from torchfasura.stages import Samples, Selection

Decode = Callable[[Samples, Selection | None], Decoded]
"""A function that runs the rounds on samples, which may be a `Selection` from a batch."""


def decode_on_live_antennas(samples: Samples, decode: Decode, checks: DeferredChecks) -> Decoded:
    """Run `decode` without the antennas whose gain is 0, and undo the gains in its result.

    The channels and the noise variance are returned in the units from before the front end. An
    antenna that was left out has channels of zero.
    """
    gains = samples.gains
    if gains is None:
        return decode(samples, None)
    live = gains > 0
    if checks.sync_max((~live).sum(-1)):
        decoded = _decode_by_antenna_count(samples, live, decode)
    else:
        decoded = decode(samples, None)
    noise = decoded.noise_variance * gains.square().sum(-1) / live.sum(-1)
    return replace(decoded, channels=decoded.channels * gains.unsqueeze(-2), noise_variance=noise)


def with_point_snrs(decoded: Decoded, antennas_per_point: int | None, samples: int) -> Decoded:
    """Return `decoded` with `point_snr_db` filled in: each user's SNR at each access point.

    The SNR is `|h|²/(n·σ²)` for a frame of n `samples`, averaged over the point's antennas.
    """
    noise_amplitude = (samples * decoded.noise_variance.detach()).sqrt().clamp_min(1e-30)
    snrs = power(decoded.channels.detach() / noise_amplitude[..., None, None])
    point_snrs = snrs.unflatten(-1, (-1, antennas_per_point or snrs.shape[-1])).mean(-1)
    decibels = 10 * point_snrs.clamp(1e-10, 1e30).log10()
    return replace(decoded, point_snr_db=decibels * decoded.valid.unsqueeze(-1))


def _decode_by_antenna_count(samples: Samples, live: Tensor, decode: Decode) -> Decoded:
    """Decode each frame on its `live [..., M]` antennas, and join the results into one batch.

    The frames that have equally many live antennas are decoded together.
    """
    batch_shape = live.shape[:-1]
    antennas = live.shape[-1]
    live = live.reshape(-1, antennas)
    fields_by_frame: dict[int, list[Tensor]] = {}
    for count in live.sum(-1).unique().tolist():
        frames = (live.sum(-1) == count).nonzero().flatten()
        selection = Selection(frames, first_true(live[frames], count))
        decoded = decode(_select_samples(samples, selection), selection)
        columns = selection.antennas.unsqueeze(-2).expand_as(decoded.channels)
        channels = decoded.channels.new_zeros(*columns.shape[:-1], antennas)
        decoded = replace(decoded, channels=channels.scatter(-1, columns, decoded.channels))
        for row, frame in enumerate(frames.tolist()):
            fields_by_frame[frame] = [values[row] for values in vars(decoded).values()]
    fields = zip(*(fields_by_frame[frame] for frame in sorted(fields_by_frame)), strict=True)
    return Decoded(*(_stack_frames(list(values), batch_shape) for values in fields))


def _stack_frames(values: list[Tensor], batch_shape: torch.Size) -> Tensor:
    """Stack one tensor for each frame into `[*batch_shape, ...]`, padding the slots with zeros."""
    stacked = pad_sequence(values, batch_first=True) if values[0].ndim else torch.stack(values)
    return stacked.view(*batch_shape, *stacked.shape[1:]) if batch_shape else stacked[0]


def _select_samples(samples: Samples, selection: Selection) -> Samples:
    """Return the `Samples` of the selected frames and antennas, as a flat batch without gains."""
    received = samples.received.reshape(-1, *samples.received.shape[-2:])[selection.frames]
    noise_variance, users = (
        None if values is None else values.flatten()[selection.frames]
        for values in (samples.noise_variance, samples.users)
    )
    received = received.take_along_dim(selection.antennas.unsqueeze(-2), -1)
    return Samples(samples.codebook, received, noise_variance, users)
