"""One layer of bilinear message passing, step by step. `docs/learned.md` numbers the equations.

Each user k has a soft signal `x_k` (its pilot, then its soft symbols spread) and a channel estimate
`h_k`. Decoded users come first in every list of rows, and their symbols are certain. An Onsager
term takes out what an estimate has picked up from the very noise that it is about to meet again.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchfasura.core.tensors import energy, power
from torchfasura.learned.amp.lanes import Lanes
from torchfasura.learned.amp.parts import PerLayer, damp
from torchfasura.learned.amp.pool import CandidateEstimates, Pool
from torchfasura.learned.amp.priors import Fit, RayleighPrior
from torchfasura.learned.amp.products import DataProducts
from torchfasura.scheme import correlate, llrs_of, mix, symbols_of
from torchfasura.stages import Round

TEMPERED_STEP = 0.65


class Schedule(nn.Module):
    """The learned numbers of one round's layers."""

    def __init__(self, layers: int, first_channel_damping: float) -> None:
        super().__init__()
        self.layers = layers
        # Decoded users' symbols jump between rounds, and the memory must follow at once.
        self.symbol_damping = PerLayer(layers, 0.8, first=1.0)
        self.channel_damping = PerLayer(layers, 0.8, first=first_channel_damping)
        self.symbol_memory_gain, self.channel_memory_gain = PerLayer(layers), PerLayer(layers)
        self.llr_scale, self.sharpness = PerLayer(layers), PerLayer(layers)
        self.activity_bias = nn.Parameter(torch.zeros(layers))


class FeedbackWeights(NamedTuple):
    """How a candidate's soft symbols depend on its LLRs, `[..., C, 1]`. Classically both are 1."""

    weight: Tensor | float = 1.0
    """Of the LLRs, beside the decoder's prior."""
    variance_scale: Tensor | float = 1.0
    """The symbols' response to noise, over their variance."""


class LayerInputs(NamedTuple):
    """What stays the same through a round's layers."""

    round: Round
    received: Tensor
    """In the belief's basis."""
    pilots: Tensor
    spreading: Tensor
    schedule: Schedule
    feedback: FeedbackWeights
    tempered: Tensor | None = None
    """bool `[...]`: frames that take smaller steps, and may assume more noise than there is."""
    lanes: Lanes = Lanes()
    products: DataProducts = DataProducts()

    def met_by(self, pool: Pool, level: Tensor | None = None) -> Tensor:
        """The data residual's power as each candidate meets it: `pool.level`, or another."""
        return self.lanes.met(pool.level if level is None else level, pool.valid.shape[-1])


class Observation(NamedTuple):
    """What the residual says of every row's channel: `matched = precision·h + noise`."""

    matched: Tensor
    precision: Tensor
    data_energy: Tensor
    """Of each row's soft symbols."""
    on_pilots: Tensor
    """The residual's pilot samples over their power."""
    on_data: Tensor
    data_level: Tensor


def update_symbols(inputs: LayerInputs, pool: Pool, prior: RayleighPrior, layer: int) -> Pool:
    """Equations 1 and 2: soft symbols from the LLRs, and the Onsager terms that they bring."""
    scheme, schedule, rows = inputs.round.scheme, inputs.schedule, pool.rows
    scale = inputs.feedback.weight * schedule.llr_scale(layer) / 2
    symbols = symbols_of(torch.addcmul(rows.decoder_prior, rows.llrs, scale).tanh())
    symbol_variance = (1 - energy(symbols) / scheme.symbols).unsqueeze(-1)
    symbol_variance = inputs.feedback.variance_scale * symbol_variance

    onsager = symbol_variance * rows.if_active * ((1 - scheme.pilot_energy) / inputs.met_by(pool))
    onsager = onsager * _real_share(inputs, pool.weighted, pool.level)
    uncancelled = inputs.lanes.on_samples(
        inputs.lanes.crowd(symbol_variance * prior.pool(_overlap(rows)))
    )
    gain = schedule.symbol_memory_gain(layer) * scheme.symbol_energy / scheme.spreading_length
    share = schedule.symbol_damping(layer)
    return pool._replace(
        rows=rows._replace(
            symbols=damp(rows.symbols, symbols, share),
            channel_onsager=damp(rows.channel_onsager, onsager, share),
        ),
        symbol_memory=damp(pool.symbol_memory, gain * uncancelled * pool.weighted, share),
    )


def cancel_pilots_and_decoded(inputs: LayerInputs, pool: Pool) -> Tensor:
    """Equation 3, but for the candidates' data: the part that new symbols do not change."""
    pilots = mix(inputs.pilots, pool.rows.channels)
    explained = nn.functional.pad(pilots, (0, 0, 0, inputs.round.scheme.data_length))
    explained = explained + mix(inputs.round.known.signals, pool.known_channels)
    return inputs.received - explained + pool.channel_memory


def cancel_data(inputs: LayerInputs, pool: Pool, partial: Tensor, data: Tensor) -> Tensor:
    """The rest of equation 3: the residual, given the candidates' soft `data [..., C, T·L]`."""
    change = pool.symbol_memory - inputs.products.mix(data, pool.rows.channels)
    return partial + nn.functional.pad(change, (0, 0, partial.shape[-2] - change.shape[-2], 0))


def observe_channels(
    inputs: LayerInputs, pool: Pool, prior: RayleighPrior, residual: Tensor, data: Tensor
) -> Observation:
    """Equation 4: the matched filter of every row, with its own signal put back."""
    round, rows, lanes = inputs.round, pool.rows, inputs.lanes
    scheme, known = round.scheme, round.known
    parts = residual.split([scheme.pilot_length, scheme.data_length], -2)
    pilot_level, data_level = prior.level(parts[0], round), lanes.level(prior, parts[1], round)
    on_pilots, on_data = parts[0] / pilot_level, parts[1] / lanes.on_samples(data_level)

    certainty = (energy(rows.symbols) / scheme.symbols).unsqueeze(-1)
    certainty = nn.functional.pad(certainty, (0, 0, known.valid.shape[-1], 0), value=1.0)
    data_energy = (1 - scheme.pilot_energy) * certainty
    precision = scheme.pilot_energy / pilot_level + data_energy / lanes.met(
        data_level, certainty.shape[-2]
    )

    decoded = correlate(known.signals, torch.cat([on_pilots, on_data], -2))
    pooled = correlate(inputs.pilots, on_pilots) + inputs.products.correlate(data, on_data)
    pooled = pooled - rows.channel_onsager
    matched = torch.cat([decoded, pooled], -2) + precision * _all_channels(pool)
    return Observation(matched, precision, data_energy, on_pilots, on_data, data_level)


def update_activity(
    inputs: LayerInputs, pool: Pool, logits: Tensor, layer: int
) -> tuple[Pool, Tensor]:
    """Equation 5: the candidates' logits, and every row's probability of being a user."""
    schedule, known = inputs.schedule, inputs.round.known
    logits = schedule.sharpness(layer) * logits[..., known.valid.shape[-1] :]
    logits = logits + schedule.activity_bias[layer]
    active = torch.cat([known.valid.to(logits.dtype), logits.sigmoid() * pool.valid], -1)
    return pool._replace(rows=pool.rows._replace(logits=logits)), active


def update_channels(
    inputs: LayerInputs, pool: Pool, seen: Observation, fit: Fit, shrink: Tensor, layer: int
) -> Pool:
    """Equation 6: mean channels, and each candidate's channel supposing that it is a user."""
    round, rows, share = inputs.round, pool.rows, _channel_damping(inputs, layer)
    decoded = round.known.valid.shape[-1]
    channels = damp(_all_channels(pool), shrink * seen.matched, share)
    shrink_if_active = fit.shrink[..., decoded:, :] * pool.valid.unsqueeze(-1)
    if_active = damp(rows.if_active, shrink_if_active * seen.matched[..., decoded:, :], share)
    onsager = (shrink_if_active / inputs.met_by(pool, seen.data_level)).mean(-1, keepdim=True)
    onsager = onsager * _real_share(inputs, seen.on_data, seen.data_level)
    onsager = onsager * (round.antennas * round.scheme.symbol_energy) * rows.symbols
    rows = rows._replace(
        channels=channels[..., decoded:, :],
        if_active=if_active,
        symbol_onsager=damp(rows.symbol_onsager, onsager, share),
    )
    return pool._replace(rows=rows, known_channels=channels[..., :decoded, :])


def update_channel_memory(
    inputs: LayerInputs, pool: Pool, seen: Observation, variances: Tensor, layer: int
) -> Pool:
    """Equation 7: the Onsager term that the channel estimates bring to the residual."""
    scheme, schedule = inputs.round.scheme, inputs.schedule
    pilot_error = variances.sum(-2, keepdim=True) * scheme.pilot_energy / scheme.pilot_length
    data_error = inputs.lanes.on_samples(
        inputs.lanes.crowd(variances * seen.data_energy) / scheme.data_length
    )
    share, gain = _channel_damping(inputs, layer), schedule.channel_memory_gain(layer)
    memory = torch.cat([gain * pilot_error * seen.on_pilots, gain * data_error * seen.on_data], -2)
    return pool._replace(channel_memory=damp(pool.channel_memory, memory, share))


def update_llrs(inputs: LayerInputs, pool: Pool, prior: RayleighPrior, residual: Tensor) -> Pool:
    """Equation 8: the matched filter of every symbol, with its own signal put back."""
    scheme, rows = inputs.round.scheme, pool.rows
    data = residual[..., scheme.pilot_length :, :]
    level = inputs.lanes.level(prior, data, inputs.round)
    weighted = data / inputs.lanes.on_samples(level)
    own = scheme.symbol_energy * (_overlap(rows) / inputs.met_by(pool, level)).sum(-1, keepdim=True)
    matched = inputs.products.despread(inputs.spreading, rows.if_active, weighted)
    llrs = llrs_of(matched + own * rows.symbols - rows.symbol_onsager)
    return pool._replace(rows=rows._replace(llrs=llrs), weighted=weighted, level=level)


def _channel_damping(inputs: LayerInputs, layer: int) -> Tensor:
    """Steps that were learned near the threshold can diverge at a high SNR."""
    share = inputs.schedule.channel_damping(layer).to(inputs.round.noise_variance.dtype)
    if inputs.tempered is None:
        return share
    return torch.where(inputs.tempered[..., None, None], TEMPERED_STEP * share, share)


def _real_share(inputs: LayerInputs, weighted: Tensor, level: Tensor) -> Tensor | float:
    """How much of the assumed power is really there. An estimate can pick up only that much."""
    if inputs.tempered is None:
        return 1.0
    share = (power(weighted).mean(-2, keepdim=True) * level).mean((-2, -1), keepdim=True)
    return torch.where(inputs.tempered[..., None, None], share.clamp_max(1), 1)


def _all_channels(pool: Pool) -> Tensor:
    return torch.cat([pool.known_channels, pool.rows.channels], -2)


def _overlap(rows: CandidateEstimates) -> Tensor:
    """How much of a candidate's own signal is both taken out and listened for, `[..., C, M]`."""
    return (rows.channels * rows.if_active.conj()).real
