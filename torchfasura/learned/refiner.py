"""The unfolded refiner: bilinear message passing over activity, channels and soft symbols."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchfasura.errors import check_number
from torchfasura.learned.acceptance import Estimate, caution, channel_agreement
from torchfasura.learned.parts import PerLayer, damp
from torchfasura.learned.pool import Pool, Rows
from torchfasura.learned.priors import AdaptivePrior, Fit, RayleighPrior, prior_odds, tempered
from torchfasura.modulation import correlate, despread, llrs_of, mix, spread, symbols_of
from torchfasura.stages import Candidates, Channels, Refined, Round, Words
from torchfasura.tensors import energy

DECODE_ABOVE = -4.6  # logit of activity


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


class Trust(NamedTuple):
    """How a candidate's soft symbols depend on its LLRs, `[..., C, 1]`. Classically both are 1."""

    weight: Tensor | float = 1.0
    """Of the LLRs, beside the decoder's advice."""
    doubt: Tensor | float = 1.0
    """Their response to noise, over their variance."""


class Scene(NamedTuple):
    """What stays the same through a round's layers."""

    round: Round
    received: Tensor
    """In the belief's basis."""
    pilots: Tensor
    spreading: Tensor
    schedule: Schedule
    trust: Trust


class UnfoldedRefiner(nn.Module):
    """Estimates who is active, their channels and their symbols together, learned layer by layer.

    It keeps its candidates and its state from round to round, with the decoded users inside. It
    makes no use of the first estimates, so `NoChannels` and `NoSymbols` can precede it.

    Args:
        opening_layers: Iterations in the first round.
        layers: Iterations in each later round.
        adaptive: Estimate the users' gains and the antennas' covariance, too.
        margin: The log odds that a word must reach, beyond passing the CRC.
    """

    makes_own_estimates = True

    def __init__(
        self, opening_layers: int = 6, layers: int = 2, adaptive: bool = False, margin: float = 0.0
    ) -> None:
        super().__init__()
        check_number("margin", margin, -1e6, 1e6)
        self.opening, self.later = Schedule(opening_layers, 1.0), Schedule(layers, 0.8)
        self.prior, self.margin = AdaptivePrior() if adaptive else RayleighPrior(), margin

    def forward(self, round: Round, candidates: Candidates, *_: object) -> Refined:
        round = tempered(round)
        memory = round.last.refined.memory if round.last else None
        if isinstance(memory, Pool):
            pool, trust = self.resume(round, candidates, memory)
        else:
            pool, trust = Pool.first(round, candidates, self.prior.start(round)), Trust()
        held = Candidates(pool.indices, pool.valid, pool.rows.logits)
        schedule = self.later if isinstance(memory, Pool) else self.opening
        received = pool.belief.rotate(round.received)
        scene = Scene(round, received, round.pilots(held), round.spreading(held), schedule, trust)
        pool, estimate, leftover, layers = self.unfold(scene, pool)
        *earlier, last = layers
        likely = last.candidates.valid & (last.candidates.scores > DECODE_ABOVE)
        return replace(
            last,
            candidates=replace(last.candidates, valid=likely),
            # Without its past, or each round would keep all earlier ones alive.
            review=partial(self.review, replace(round, last=None), estimate),
            layers=(*earlier, last),
            memory=pool,
            leftover=pool.belief.restore(leftover),
        )

    def resume(self, round: Round, candidates: Candidates, pool: Pool) -> tuple[Pool, Trust]:
        """The pool of a later round."""
        return pool.carried(round, candidates)[0], Trust()

    def unfold(self, scene: Scene, pool: Pool) -> tuple[Pool, Estimate, Tensor, list[Refined]]:
        """Run a round's layers. Also gives the last residual, and every layer's estimates."""
        rest, layers = _less_known_and_pilots(scene, pool), []
        for layer in range(scene.schedule.layers):
            pool = self._update_symbols(scene, pool, layer)
            data = spread(scene.spreading, pool.rows.symbols)
            residual = _residual(pool, rest, data)
            pool, variances = self._update_channels(scene, pool, layer, residual, data)
            rest = _less_known_and_pilots(scene, pool)
            residual = _residual(pool, rest, data)
            pool = self._update_llrs(scene, pool, residual)
            layers.append(_refined(pool, variances))
        estimate = Estimate(pool.rows, scene.spreading, pool.weighted, pool.level, variances)
        return pool, estimate, residual, layers

    def denoise(self, scene: Scene, pool: Pool, fit: Fit, precision: Tensor) -> tuple[Tensor, Fit]:
        """The logits of activity and the fit to use, for the decoded users and then the pool."""
        return fit.log_ratio + prior_odds(scene.round), fit

    def verdict(self, estimate: Estimate, words: Words, odds: Tensor, agreement: Tensor) -> Tensor:
        """The log odds that each word is the one sent, from the classical `odds`."""
        return odds

    def review(self, round: Round, estimate: Estimate, words: Words) -> Words:
        """Reject words that pass the CRC by chance: those no likelier than all others together."""
        rivals = round.scheme.payload_nats
        agreement = channel_agreement(round.scheme, estimate, words.symbols)
        present = nn.functional.logsigmoid(estimate.rows.logits)
        odds = self.verdict(
            estimate, words, words.evidence + agreement + present - rivals, agreement
        )
        bar = self.margin + caution(round, words.passed & (odds > self.margin))
        passed = words.passed & (odds > bar)
        return replace(words, passed=passed, evidence=odds + rivals)

    def _update_symbols(self, scene: Scene, pool: Pool, layer: int) -> Pool:
        scheme, schedule, rows = scene.round.scheme, scene.schedule, pool.rows
        scale = scene.trust.weight * schedule.llr_scale(layer) / 2
        symbols = symbols_of(torch.addcmul(rows.advice, rows.llrs, scale).tanh())
        doubt = scene.trust.doubt * (1 - energy(symbols) / scheme.symbols).unsqueeze(-1)
        echo = doubt * rows.if_active * ((1 - scheme.pilot_energy) / pool.level)
        unsure = (doubt * self.prior.pool(_overlap(rows))).sum(-2, keepdim=True)
        gain = schedule.symbol_memory_gain(layer) * scheme.symbol_energy / scheme.spreading_length
        share = schedule.symbol_damping(layer)
        return pool._replace(
            rows=rows._replace(
                symbols=damp(rows.symbols, symbols, share),
                channel_echo=damp(rows.channel_echo, echo, share),
            ),
            symbol_memory=damp(pool.symbol_memory, gain * unsure * pool.weighted, share),
        )

    def _update_channels(
        self, scene: Scene, pool: Pool, layer: int, residual: Tensor, data: Tensor
    ) -> tuple[Pool, Tensor]:
        round, schedule, rows = scene.round, scene.schedule, pool.rows
        scheme, known = round.scheme, round.known
        parts = residual.split([scheme.pilot_length, scheme.data_length], -2)
        pilot_level, data_level = (self.prior.level(part, round) for part in parts)
        on_pilots, on_data = parts[0] / pilot_level, parts[1] / data_level

        # Decoded users come first in every list of rows, with symbols that are certain.
        certainty = (energy(rows.symbols) / scheme.symbols).unsqueeze(-1)
        certainty = nn.functional.pad(certainty, (0, 0, known.valid.shape[-1], 0), value=1.0)
        data_energy = (1 - scheme.pilot_energy) * certainty
        precision = scheme.pilot_energy / pilot_level + data_energy / data_level
        theirs = correlate(known.signals, torch.cat([on_pilots, on_data], -2))
        ours = correlate(scene.pilots, on_pilots) + correlate(data, on_data) - rows.channel_echo
        channels = torch.cat([pool.known_channels, rows.channels], -2)
        matched = torch.cat([theirs, ours], -2) + precision * channels

        logits, fit = self.denoise(
            scene, pool, self.prior(pool.belief, matched, precision), precision
        )
        sizes = [known.valid.shape[-1], pool.valid.shape[-1]]
        logits = schedule.sharpness(layer) * logits.split(sizes, -1)[1]
        logits = logits + schedule.activity_bias.select(0, layer)
        active = torch.cat([known.valid.to(logits.dtype), logits.sigmoid() * pool.valid], -1)
        shrink, variances = fit.moments(active)

        share, gain = schedule.channel_damping(layer), schedule.channel_memory_gain(layer)
        pilot_echo = variances.sum(-2, True) * scheme.pilot_energy / scheme.pilot_length
        data_echo = (variances * data_energy).sum(-2, True) / scheme.data_length
        memory = torch.cat([gain * pilot_echo * on_pilots, gain * data_echo * on_data], -2)
        known_channels, channels = damp(channels, shrink * matched, share).split(sizes, -2)
        variances = variances.split(sizes, -2)[1]
        shrink = fit.shrink.split(sizes, -2)[1] * pool.valid.unsqueeze(-1)
        if_active = damp(rows.if_active, shrink * matched.split(sizes, -2)[1], share)
        echo = (shrink / data_level).mean(-1, True) * (round.antennas * scheme.symbol_energy)
        echo = damp(rows.symbol_echo, echo * rows.symbols, share)
        pool = pool._replace(
            rows=rows._replace(
                logits=logits, channels=channels, if_active=if_active, symbol_echo=echo
            ),
            known_channels=known_channels,
            belief=self.prior.adapt(pool.belief, fit, active),
            channel_memory=damp(pool.channel_memory, memory, share),
        )
        return pool, variances

    def _update_llrs(self, scene: Scene, pool: Pool, residual: Tensor) -> Pool:
        scheme, rows = scene.round.scheme, pool.rows
        data = residual.narrow(-2, scheme.pilot_length, scheme.data_length)
        level = self.prior.level(data, scene.round)
        weighted = data / level
        own = scheme.symbol_energy * (_overlap(rows) / level).sum(-1, keepdim=True)
        matched = despread(scene.spreading, rows.if_active, weighted)
        llrs = llrs_of(matched + own * rows.symbols - rows.symbol_echo)
        return pool._replace(rows=rows._replace(llrs=llrs), weighted=weighted, level=level)


def _overlap(rows: Rows) -> Tensor:
    """How much of a candidate's own signal is both taken out and listened for, `[..., C, M]`."""
    return (rows.channels * rows.if_active.conj()).real


def _less_known_and_pilots(scene: Scene, pool: Pool) -> Tensor:
    """The part of the residual that the symbols do not change."""
    pilots = mix(scene.pilots, pool.rows.channels)
    explained = nn.functional.pad(pilots, (0, 0, 0, scene.round.scheme.data_length))
    explained = explained + mix(scene.round.known.signals, pool.known_channels)
    return scene.received - explained + pool.channel_memory


def _residual(pool: Pool, rest: Tensor, data: Tensor) -> Tensor:
    change = pool.symbol_memory - mix(data, pool.rows.channels)
    return rest + nn.functional.pad(change, (0, 0, rest.shape[-2] - change.shape[-2], 0))


def _refined(pool: Pool, variances: Tensor) -> Refined:
    rows = pool.rows
    channels = Channels(pool.belief.restore(rows.channels), variances.mean(-1))
    return Refined(Candidates(pool.indices, pool.valid, rows.logits), channels, rows.llrs)
