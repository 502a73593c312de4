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


def decode_on_live_antennas(samples: Samples, decode: Decode, checks: DeferredChecks) -> Decoded:
    """What `decode` makes of the samples. An antenna that is left out has channels of zero."""
    if (gains := samples.gains) is None:
        return decode(samples, None)
    live = gains > 0
    some_left_out = checks.sync_max((~live).sum(-1))
    decoded = _in_groups(samples, live, decode) if some_left_out else decode(samples, None)
    noise = decoded.noise_variance * gains.square().sum(-1) / live.sum(-1)
    return replace(decoded, channels=decoded.channels * gains.unsqueeze(-2), noise_variance=noise)


def with_point_snrs(decoded: Decoded, antennas_per_point: int | None, samples: int) -> Decoded:
    """`decoded` with `point_snr_db`, from its channels."""
    deviation = (samples * decoded.noise_variance.detach()).sqrt().clamp_min(1e-30)
    powers = power(decoded.channels.detach() / deviation[..., None, None])
    powers = powers.unflatten(-1, (-1, antennas_per_point or powers.shape[-1])).mean(-1)
    decibels = 10 * powers.clamp(1e-10, 1e30).log10()
    return replace(decoded, point_snr_db=decibels * decoded.valid.unsqueeze(-1))


def _in_groups(samples: Samples, live: Tensor, decode: Decode) -> Decoded:
    """Frames with equally many antennas are decoded together."""
    shape, antennas = live.shape[:-1], live.shape[-1]
    live, by_frame = live.reshape(-1, antennas), dict[int, list[Tensor]]()
    for count in live.sum(-1).unique().tolist():
        frames = (live.sum(-1) == count).nonzero().flatten()
        selection = Selection(frames, first_true(live[frames], count))
        decoded = decode(_selected(samples, selection), selection)
        places = selection.antennas.unsqueeze(-2).expand_as(decoded.channels)
        channels = decoded.channels.new_zeros(*places.shape[:-1], antennas)
        decoded = replace(decoded, channels=channels.scatter(-1, places, decoded.channels))
        for row, frame in enumerate(frames.tolist()):
            by_frame[frame] = [values[row] for values in vars(decoded).values()]
    fields = zip(*(by_frame[frame] for frame in sorted(by_frame)), strict=True)
    joined = (pad_sequence([*each], True) if each[0].ndim else torch.stack(each) for each in fields)
    return Decoded(
        *(values.view(*shape, *values.shape[1:]) if shape else values[0] for values in joined)
    )


def _selected(samples: Samples, selection: Selection) -> Samples:
    received = samples.received.reshape(-1, *samples.received.shape[-2:])[selection.frames]
    told = (
        None if values is None else values.flatten()[selection.frames]
        for values in (samples.noise_variance, samples.users)
    )
    kept = received.take_along_dim(selection.antennas.unsqueeze(-2), -1)
    return Samples(samples.codebook, kept, *told)
