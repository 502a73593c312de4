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
    """`[..., n_p, M]`, with its Onsager term."""
    memory: Tensor
    """`[..., n_p, M]`: that Onsager term."""
    channels: Tensor
    """`[..., C, M]`: the mean channels."""
    matched: Tensor
    """`[..., C, M]`: the matched filter b."""
    precision: Tensor
    """`[..., 1, M or 1]`: its precision g."""
    logits: Tensor
    """`[..., C]`: of activity."""


class UnfoldedDetector(nn.Module):
    """Finds the indices in use by unfolded MMV-AMP on the strongest pilots.

    It shortlists `2·K + 256` of the J pilots, for K users left. With pilots `p_k` of energy `E_p`,
    and a residual R of power τ that starts as the pilot rows `R_p`, one layer is

        b_k = p_kᴴR/τ + g·ĥ_k,  with g = E_p/τ
        π_k = sigmoid(α·(‖b_k‖²/(1 + g) − M·log(1 + g) + log(K/J)) + β)
        ĥ_k = π_k·b_k/(1 + g)
        R   = R_p − Σ_k p_k ĥ_k + γ·(E_p/n_p)·Σ_k u_k·R/τ

    on the paper's channel, where `u_k` is the variance of an entry of `h_k`. Each layer learns α,
    β, the gain γ of the Onsager term, and a damping of that term and of `ĥ_k`.

    Half-way, it scans all pilots again in R, for users that the first scan missed. After a refiner
    that keeps its own candidates, it looks only for newcomers, with half the layers.

    Args:
        layers: Iterations, each of two products with the shortlist's pilots. At least 2.
        adaptive: Estimate the users' gains and the antennas' covariance, too. With `auto`, do so
            only in frames that do not show the paper's channel.

    Example:
        >>> import torch
        >>> from torchfasura import Codebook, RayleighChannel, Scheme, Transmitter
        >>> from torchfasura.learned import UnfoldedDetector
        >>> from torchfasura.stages import Round
        >>> codebook = Codebook(Scheme.small())
        >>> signals = Transmitter(codebook)(torch.randint(2, (4, 10, 40)))
        >>> y = RayleighChannel(antennas=8)(signals, noise_variance=0.01)
        >>> found = UnfoldedDetector()(Round.first(codebook, y, noise_variance=0.01, users=10))
        >>> found.indices.shape, found.scores.requires_grad
        (torch.Size([4, 10]), True)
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
        """Whether the prior adapts to the channel: never (False), always (True) or `"auto"`."""
        return adaptivity_of(self.prior)

    def forward(self, round: Round) -> Candidates:
        """The likeliest indices `[..., C]`, one for each user left, scored by logits of activity.

        If the last round's refiner gave a `leftover`, it searches that and returns one index for
        every eight users left, rounded up. The result's `shortlist` holds all that it scored.
        """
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
        """Run layers `start` to `stop − 1` on the shortlist, and return the state after them."""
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
        """The logits `[..., C]` by which to rank the shortlist: here, those of the last layer.

        Override it to rescore the candidates.
        """
        return state.logits

    def start(self, round: Round, shortlist: Candidates) -> PilotState:
        """The state before the first layer: zero channels, and the pilot rows as the residual."""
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
