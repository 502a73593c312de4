"""The unfolded detector: MMV-AMP on a shortlist of pilots."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchfasura.core.errors import check_integer
from torchfasura.learned.amp.parts import MOST_LAYERS, PerLayer, damp
from torchfasura.learned.amp.priors import Belief, prior_odds
from torchfasura.learned.amp.refill import refill
from torchfasura.learned.amp.selective_prior import Adaptive, adaptivity_of, prior_for
from torchfasura.scheme import correlate, mix
from torchfasura.stages import Candidates, Round, strongest_pilots

PER_USER, SPARE = 2, 256  # the shortlist's size
LEFTOVER_SHARE = 8  # of the users left, one in this many may be new to the refiner


class PilotState(NamedTuple):
    """What passes from layer to layer, in the belief's basis."""

    belief: Belief
    residual: Tensor
    """`[..., n_p, M]`, with its memory term."""
    memory: Tensor
    channels: Tensor
    matched: Tensor
    precision: Tensor
    logits: Tensor


class UnfoldedDetector(nn.Module):
    """MMV-AMP with learned damping, memory gain and activity bias. Its scores are logits.

    Half-way, it scans what its estimates leave, for users that the first scan missed. After a
    refiner that keeps its own candidates, it looks only for newcomers, with half the layers.

    Args:
        layers: Iterations, each of two products with the shortlist's pilots.
        adaptive: Estimate the users' gains and the antennas' covariance, too. With `auto`, do so
            only in frames that do not show the paper's channel.
    """

    def __init__(self, layers: int = 8, adaptive: Adaptive = False) -> None:
        super().__init__()
        check_integer("layers", layers, 2, MOST_LAYERS)
        self.layers, self.prior = layers, prior_for(adaptive)
        self.damping = PerLayer(layers, 0.8, first=1.0)
        self.memory_gain, self.sharpness = PerLayer(layers), PerLayer(layers)
        self.activity_bias = nn.Parameter(torch.zeros(layers))

    @property
    def adaptive(self) -> Adaptive:
        """As given."""
        return adaptivity_of(self.prior)

    def forward(self, round: Round) -> Candidates:
        leftover = round.last.refined.leftover if round.last else None
        if leftover is not None:
            newcomers = -(-round.remaining // LEFTOVER_SHARE)
            round = replace(
                round,
                residual=leftover,
                remaining=newcomers,
                spare=round.spare + newcomers - round.remaining,
                most_remaining=-(-round.most_remaining // LEFTOVER_SHARE),
            )
        shortlist = strongest_pilots(round, PER_USER, SPARE)
        state = self.unfold(round, shortlist, self.start(round, shortlist), 0, self.layers // 2)
        if leftover is None:
            shortlist, state = self._rescan(round, shortlist, state)
            state = self.unfold(round, shortlist, state, self.layers // 2, self.layers)
        scored = replace(shortlist, scores=self.score(round, shortlist, state))
        return scored.best(round.remaining, round.most_remaining)

    def unfold(
        self, round: Round, shortlist: Candidates, state: PilotState, start: int, stop: int
    ) -> PilotState:
        """Run the layers from `start` to `stop`."""
        belief, residual, memory, channels, *_ = state
        scheme, pilots = round.scheme, round.pilots(shortlist)
        received, prior = belief.rotate(round.pilot_residual), self.prior.given(belief)
        odds = prior_odds(round)
        for layer in range(start, stop):
            level = prior.level(residual, round)
            weighted, precision = residual / level, scheme.pilot_energy / level
            matched = correlate(pilots, weighted) + precision * channels
            fit = prior(belief, matched, precision)
            logits = self.sharpness(layer) * (fit.log_ratio + odds)
            logits = logits + self.activity_bias[layer]
            active = logits.sigmoid() * shortlist.valid
            shrink, variances = fit.moments(active)
            onsager = variances.sum(-2, keepdim=True) * scheme.pilot_energy / scheme.pilot_length
            share = self.damping(layer)
            channels = damp(channels, shrink * matched, share)
            memory = damp(memory, self.memory_gain(layer) * onsager * weighted, share)
            residual = received - mix(pilots, channels) + memory
            belief = prior.adapt(belief, fit, active)
        return PilotState(belief, residual, memory, channels, matched, precision, logits)

    def score(self, round: Round, shortlist: Candidates, state: PilotState) -> Tensor:
        """The logits `[..., C]` by which to rank the shortlist."""
        return state.logits

    def start(self, round: Round, shortlist: Candidates) -> PilotState:
        """The state before the first layer."""
        belief = self.prior.start(round)
        residual = belief.rotate(round.pilot_residual)
        nothing = residual.new_zeros(*shortlist.valid.shape, round.antennas)
        zeros = torch.zeros_like(shortlist.scores)
        return PilotState(belief, residual, 0 * residual, nothing, nothing, zeros, zeros)

    def _rescan(
        self, round: Round, shortlist: Candidates, state: PilotState
    ) -> tuple[Candidates, PilotState]:
        unheard = replace(round, residual=state.residual.detach(), last=None)
        newcomers = strongest_pilots(unheard, PER_USER, SPARE)
        # Half as many places per user now suffice, since the strong users no longer hide the weak.
        keep, most = round.remaining + SPARE // 2, round.most_remaining * 3 // 2 + SPARE
        places = round.remaining * 3 // 2 + SPARE
        rows = refill(replace(shortlist, scores=state.logits), newcomers, keep, places, most)
        shortlist = Candidates(
            rows.indices, rows.valid, rows.carry(state.logits), memory=shortlist.memory
        )
        channels = rows.carry(state.channels)
        explained = mix(round.pilots(shortlist), channels)
        residual = state.belief.rotate(round.pilot_residual) - explained + state.memory
        return shortlist, state._replace(channels=channels, residual=residual)
