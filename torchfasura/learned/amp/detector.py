"""The unfolded detector: MMV-AMP on a shortlist of pilots."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchfasura._compat import renamed_attributes
from torchfasura.core.errors import check_integer
from torchfasura.learned.amp.parts import MOST_LAYERS, PerLayer, damp
from torchfasura.learned.amp.priors import Belief, Fit, RayleighPrior, prior_odds
from torchfasura.learned.amp.refill import refill
from torchfasura.learned.amp.selective_prior import Adaptive, prior_for
from torchfasura.scheme import correlate, mix
from torchfasura.stages import Candidates, Round

PER_USER, SPARE = 2, 256  # the shortlist's size
LEFTOVER_SHARE = 8  # of the users left, one in this many may be new to the refiner


class PilotInputs(NamedTuple):
    """What stays the same through a detector's layers."""

    round: Round
    received: Tensor
    """`[..., n_p, M]`: the pilot rows `R_p`, in the belief's basis."""
    pilots: Tensor
    """`[..., C, n_p]`: the shortlist's."""
    valid: Tensor
    """bool `[..., C]`: which of those count."""
    prior: RayleighPrior
    """The detector's, as given for these frames."""
    odds: Tensor
    """`[..., 1]`: `log(K/J)`."""


@renamed_attributes(memory="onsager")
class PilotState(NamedTuple):
    """What passes from layer to layer of a detector, in the belief's basis."""

    belief: Belief
    """The prior's law of the channels."""
    residual: Tensor
    """`[..., n_p, M]`, with its Onsager term."""
    onsager: Tensor
    """`[..., n_p, M]`: that Onsager term."""
    channels: Tensor
    """`[..., C, M]`: the mean channels."""
    matched: Tensor
    """`[..., C, M]`: the matched filter b."""
    precision: Tensor
    """`[..., 1, M or 1]`: its precision g."""
    logits: Tensor
    """`[..., C]`: of activity."""
    weighted: Tensor | None = None
    """`[..., n_p, M]`: the residual over its power, from which b came."""


class UnfoldedDetector(nn.Module):
    """Finds the indices in use by unfolded MMV-AMP on the strongest pilots.

    It shortlists `2·K + 256` of the J pilots, for K users left. With pilots `p_k` of energy `E_p`,
    and a residual R of power τ that starts as the pilot rows `R_p`, one layer is

        b_k = p_kᴴR/τ + g·ĥ_k,  with g = E_p/τ
        π_k = sigmoid(α·(‖b_k‖²/(1 + g) − M·log(1 + g) + log(K/J)) + β)
        ĥ_k = π_k·b_k/(1 + g)
        R   = R_p − Σ_k p_k ĥ_k + γ·(E_p/n_p)·Σ_k u_k·R/τ

    on the paper's channel, where `u_k` is the variance of an entry of `h_k`. Each layer learns α,
    β, the gain γ of the Onsager term, and a damping of that term and of `ĥ_k`. The four lines
    are the methods `observe_channels`, `update_activity`, `update_channels` and `update_residual`.

    Half-way, it scans the pilots again in R, for users that the first scan missed. After a refiner
    that keeps its own candidates, it looks only for newcomers, with half the layers.

    Args:
        layers: Iterations, each of two products with the shortlist's pilots. At least 2.
        adaptive: Estimate the users' gains and the antennas' covariance, too. With `auto`, do so
            only in frames that do not show the paper's channel.
        prior: A `RayleighPrior` or an object of a subclass, in place of `adaptive`.
        short_rescan: Let the half-way scan keep to the first one's long list, while that holds.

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

    short_rescan = False  # for objects that were pickled without it

    def __init__(
        self,
        layers: int = 8,
        adaptive: Adaptive = False,
        *,
        prior: RayleighPrior | None = None,
        short_rescan: bool = False,
    ) -> None:
        super().__init__()
        check_integer("layers", layers, 2, MOST_LAYERS)
        self.layers, self.prior = layers, prior_for(adaptive, prior)
        self.short_rescan = short_rescan
        self.damping = PerLayer(layers, 0.8, first=1.0)
        self.memory_gain, self.sharpness = PerLayer(layers), PerLayer(layers)
        self.activity_bias = nn.Parameter(torch.zeros(layers))

    @property
    def adaptive(self) -> Adaptive:
        """Whether the prior adapts to the channel: never (False), always (True) or `"auto"`."""
        return self.prior.adaptive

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
        shortlist = self.prior.shortlist(round, PER_USER, SPARE)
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
        received, prior = state.belief.rotate(round.pilot_residual), self.prior.given(state.belief)
        pilots, odds = round.pilots(shortlist), prior_odds(round)
        inputs = PilotInputs(round, received, pilots, shortlist.valid, prior, odds)
        for layer in range(start, stop):
            state = self.observe_channels(inputs, state)
            fit = prior(state.belief, state.matched, state.precision)
            state, active = self.update_activity(inputs, state, fit, layer)
            shrink, variances = fit.moments(active)
            state = self.update_channels(inputs, state, shrink, layer)
            state = self.update_residual(inputs, state, variances, layer)
            state = state._replace(belief=prior.adapt(state.belief, fit, active))
        return state

    def observe_channels(self, inputs: PilotInputs, state: PilotState) -> PilotState:
        """Equation 1: each pilot's matched filter, with its own signal put back.

            b_k = p_kᴴR/τ + g·ĥ_k,  with g = E_p/τ

        Reads `residual` (R) and `channels` (ĥ). Writes `matched` (b), `precision` (g) and
        `weighted` (R/τ).
        """
        level = inputs.prior.level(state.residual, inputs.round)
        inverse = level.reciprocal()  # a complex division is slow
        weighted, precision = state.residual * inverse, inputs.round.scheme.pilot_energy * inverse
        matched = correlate(inputs.pilots, weighted) + precision * state.channels
        return state._replace(matched=matched, precision=precision, weighted=weighted)

    def update_activity(
        self, inputs: PilotInputs, state: PilotState, fit: Fit, layer: int
    ) -> tuple[PilotState, Tensor]:
        """Equation 2: each pilot's probability of being in use.

            π_k = sigmoid(α·(‖b_k‖²/(1 + g) − M·log(1 + g) + log(K/J)) + β)

        The first two terms come in as `fit.log_ratio`, from the prior. Writes `logits`. Returns the
        state and π `[..., C]`, which is 0 for a row that is not valid.
        """
        logits = self.sharpness(layer) * (fit.log_ratio + inputs.odds) + self.activity_bias[layer]
        return state._replace(logits=logits), logits.sigmoid() * inputs.valid

    def update_channels(
        self, inputs: PilotInputs, state: PilotState, shrink: Tensor, layer: int
    ) -> PilotState:
        """Equation 3: the mean channels.

            ĥ_k = π_k·b_k/(1 + g)

        `π_k/(1 + g)` comes in as `shrink [..., C, M or 1]`. Writes `channels`, damped.
        """
        channels = damp(state.channels, shrink * state.matched, self.damping(layer))
        return state._replace(channels=channels)

    def update_residual(
        self, inputs: PilotInputs, state: PilotState, variances: Tensor, layer: int
    ) -> PilotState:
        """Equation 4: the residual, with its Onsager term O.

            R = R_p − Σ_k p_k ĥ_k + O,  with O = γ·(E_p/n_p)·Σ_k u_k·R/τ

        `u_k` comes in as `variances [..., C, M or 1]`. Reads `weighted` and `channels`. Writes
        `onsager` (O), damped, and `residual`.
        """
        scheme = inputs.round.scheme
        share = variances.sum(-2, keepdim=True) * scheme.pilot_energy / scheme.pilot_length
        onsager = self.memory_gain(layer) * share * state.weighted
        onsager = damp(state.onsager, onsager, self.damping(layer))
        residual = inputs.received - mix(inputs.pilots, state.channels) + onsager
        return state._replace(onsager=onsager, residual=residual)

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
        scanned = shortlist.memory if self.short_rescan else None
        unheard = replace(round, residual=state.residual.detach(), last=None, scanned=scanned)
        newcomers = self.prior.shortlist(unheard, PER_USER, SPARE)
        # Half as many places per user now suffice, since the strong users no longer hide the weak.
        keep, most = round.remaining + SPARE // 2, round.most_remaining * 3 // 2 + SPARE
        places = round.remaining * 3 // 2 + SPARE
        rows = refill(replace(shortlist, scores=state.logits), newcomers, keep, places, most)
        shortlist = Candidates(
            rows.indices, rows.valid, rows.carry(state.logits), memory=shortlist.memory
        )
        channels = rows.carry(state.channels)
        explained = mix(round.pilots(shortlist), channels)
        residual = state.belief.rotate(round.pilot_residual) - explained + state.onsager
        return shortlist, state._replace(channels=channels, residual=residual)
