"""The unfolded refiner: bilinear message passing over activity, channels and soft symbols."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torch import Tensor, nn

from torchfasura._compat import renamed_arguments
from torchfasura.core.errors import InputError, check_integer, check_number
from torchfasura.core.fast_path import on_fast_path
from torchfasura.core.limits import MAX_USERS
from torchfasura.core.plain import or_default
from torchfasura.learned.amp.acceptance import Estimate, caution, channel_agreement
from torchfasura.learned.amp.inputs import FeedbackWeights, LayerInputs, Observation, Schedule
from torchfasura.learned.amp.lanes import lanes_of
from torchfasura.learned.amp.layers import RefinerSteps
from torchfasura.learned.amp.pool import SPARE, Pool
from torchfasura.learned.amp.priors import Fit, RayleighPrior, prior_odds, tempered
from torchfasura.learned.amp.products import WindowedProducts
from torchfasura.learned.amp.selective_prior import Adaptive, prior_for
from torchfasura.scheme import spread
from torchfasura.stages import Candidates, Channels, Refined, Round, Words

DECODE_ABOVE = -4.6  # logit of activity
Retune = Callable[[LayerInputs, Pool, Observation, Tensor, int], tuple[LayerInputs, Pool]]


class UnfoldedRefiner(RefinerSteps, nn.Module):
    """Estimates who is active, their channels and their symbols together, by unfolded AMP.

    It fits `Y = Σ_k x_k h_k + Z` over the decoded users and a pool of `1.15·K + 30` candidates, for
    K users left. Each layer updates the soft symbols, the activities, the channels and the LLRs,
    with dampings and gains that it learns. Each equation is a method of `RefinerSteps`. The pool
    and its estimates carry over from round to round.

    It needs no first estimates and says so with `makes_own_estimates`, so the receiver's loop skips
    the channel estimator and the symbol estimator.

    Args:
        opening_layers: Layers in the first round.
        layers: Layers in each later round.
        adaptive: Estimate the users' gains and the antennas' covariance, too. With `auto`, do so
            only in frames that do not show the paper's channel.
        margin: The log odds, in nats, that a word must exceed besides passing the CRC. `review`
            raises it where a false alarm would cost more.
        prior: A `RayleighPrior` or an object of a subclass, in place of `adaptive`.
        extra_margin: Nats to add to `margin`. By default the scheme's: 4 if it is coupled, else 0.
        small_steps: Take the smaller steps of a high SNR in every frame. By default only if the
            scheme is coupled.
        spare_places: Candidates in the pool beyond `1.15·K`. More find fainter pilots.
    """

    makes_own_estimates = True
    """Tells the receiver's loop to skip the two estimators."""
    extra_margin: float | None = None
    small_steps: bool | None = None
    spare_places: int = SPARE

    def __init__(
        self,
        opening_layers: int = 6,
        layers: int = 2,
        adaptive: Adaptive = False,
        margin: float = 0.0,
        *,
        prior: RayleighPrior | None = None,
        extra_margin: float | None = None,
        small_steps: bool | None = None,
        spare_places: int = SPARE,
    ) -> None:
        super().__init__()
        check_number("margin", margin, -1e6, 1e6)
        self.opening, self.later = Schedule(opening_layers, 1.0), Schedule(layers, 0.8)
        check_number("extra_margin", extra_margin or 0, -1e6, 1e6)
        if small_steps not in (None, False, True):
            raise InputError(f"small_steps must be true or false, got {small_steps!r}")
        check_integer("spare_places", spare_places, 0, MAX_USERS)
        self.spare_places = spare_places
        self.prior, self.margin = prior_for(adaptive, prior), margin
        self.extra_margin, self.small_steps = extra_margin, small_steps

    @property
    def opening_layers(self) -> int:
        """Layers in the first round."""
        return self.opening.layers

    @property
    def layers(self) -> int:
        """Layers in each later round."""
        return self.later.layers

    @property
    def adaptive(self) -> Adaptive:
        """Whether the prior adapts to the channel: never (False), always (True) or `"auto"`."""
        return self.prior.adaptive

    def forward(self, round: Round, candidates: Candidates, *_: object) -> Refined:
        """Run one round's layers. The slot's other arguments are ignored.

        Args:
            round: The pool is taken from `round.last.refined.memory`, if one is there.
            candidates: The detector's. Their `shortlist`, or else they, fill the free places.

        Returns:
            The pool's C candidates, scored by their logits of activity, with channels `[..., C, M]`
            and LLRs `[..., C, n_c]`. Those under 1% likely are marked not valid, so that the
            decoder skips them. `review`, `layers`, `memory` and `leftover` are set.
        """
        as_told, round = round, tempered(round)
        memory = round.last.refined.memory if round.last else None
        if isinstance(memory, Pool):
            pool, feedback = self.resume(round, candidates, memory)
        else:
            pool = Pool.first(round, candidates, self.prior.start(as_told), self.spare_places)
            feedback = FeedbackWeights()
        held = Candidates(pool.indices, pool.valid, pool.rows.logits)
        schedule = self.later if isinstance(memory, Pool) else self.opening
        received = pool.belief.rotate(round.received)
        tables = round.pilots(held), round.spreading(held)
        always = or_default(self.small_steps, round.scheme.receiver_defaults.small_steps)
        is_tempered = (round.noise_variance > as_told.noise_variance) | bool(always)
        # Looking would make a GPU wait.
        small = None if on_fast_path(received) and not is_tempered.any() else is_tempered
        lanes = lanes_of(round, pool.indices)
        inputs = LayerInputs(round, received, *tables, schedule, feedback, small, lanes)
        pool, estimate, leftover, estimates = self.unfold(inputs, pool)
        *earlier, last = estimates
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

    def resume(
        self, round: Round, candidates: Candidates, pool: Pool
    ) -> tuple[Pool, FeedbackWeights]:
        """Carry the estimates into the next round.

        Override it to feed the decoder's output, `round.last.words`, back.

        Returns:
            The new pool, and the weights of its LLRs.
        """
        return pool.carried(round, candidates, self.spare_places)[0], FeedbackWeights()

    @renamed_arguments(scene="inputs")
    def unfold(
        self, inputs: LayerInputs, pool: Pool
    ) -> tuple[Pool, Estimate, Tensor, list[Refined]]:
        """Run a round's layers on `pool`. Override it to change their inputs, or to add a step.

        Returns:
            The updated pool, the `Estimate` that `review` needs, the last residual `[..., n, M]` in
            the basis of `pool.belief`, and a `Refined` for each layer.
        """
        if inputs.round.scheme.lanes > 1 and on_fast_path(inputs.received):
            products = WindowedProducts(inputs.spreading)
            inputs = inputs._replace(spreading=products.spreading, products=products)
        return self.run_layers(inputs, pool)

    def run_layers(
        self, inputs: LayerInputs, pool: Pool, retune: Retune | None = None
    ) -> tuple[Pool, Estimate, Tensor, list[Refined]]:
        """The loop over the layers. Returns what `unfold` does.

        Args:
            inputs: The received samples, the pool's pilots and sequences, and the learned numbers.
            pool: The estimates to start from.
            retune: Called in each layer after the channel update, with the inputs, the pool, the
                `Observation`, the soft data `[..., C, T·L]` and the layer's number. It returns new
                inputs and a new pool, and so may change the users' signals.
        """
        prior = self.prior.given(pool.belief)
        partial_residual, estimates = self.cancel_pilots_and_decoded(inputs, pool), []
        for layer in range(inputs.schedule.layers):
            pool = self.update_symbols(inputs, pool, prior, layer)
            data = spread(inputs.spreading, pool.rows.symbols)
            residual = self.cancel_data(inputs, pool, partial_residual, data)

            seen = self.observe_channels(inputs, pool, prior, residual, data)
            fit = prior(pool.belief, seen.matched, seen.precision)
            logits, fit = self.denoise(inputs, pool, fit, seen.precision)
            pool, active = self.update_activity(inputs, pool, logits, layer)
            shrink, variances = fit.moments(active)
            pool = self.update_channels(inputs, pool, seen, fit, shrink, layer)
            pool = self.update_onsager(inputs, pool, seen, variances, layer)
            pool = pool._replace(belief=prior.adapt(pool.belief, fit, active))
            if retune is not None:
                inputs, pool = retune(inputs, pool, seen, data, layer)
                data = spread(inputs.spreading, pool.rows.symbols)

            partial_residual = self.cancel_pilots_and_decoded(inputs, pool)
            residual = self.cancel_data(inputs, pool, partial_residual, data)
            pool = self.update_llrs(inputs, pool, prior, residual)
            pool = self.limit_step(inputs, pool, residual)
            variances = variances[..., inputs.round.known.valid.shape[-1] :, :]
            estimates.append(_refined(pool, variances))
        estimate = Estimate(
            pool.rows,
            inputs.spreading,
            pool.weighted,
            inputs.met_by(pool),
            variances,
            inputs.products,
        )
        return pool, estimate, residual, estimates

    @renamed_arguments(scene="inputs")
    def denoise(
        self, inputs: LayerInputs, pool: Pool, fit: Fit, precision: Tensor
    ) -> tuple[Tensor, Fit]:
        """Add the prior odds `log(K/J)` to each row's log-likelihood ratio of being a user.

        Override it to correct the prior's posterior. Rows are the D decoded users and then the C
        candidates.

        Args:
            inputs: The layer's inputs.
            pool: The estimates before this layer's channel update.
            fit: Each row's posterior under the prior.
            precision: `[..., D + C, M or 1]`: of each row's matched filter.

        Returns:
            The logits of activity `[..., D + C]`, and the fit from which to estimate the channels.
        """
        return fit.log_ratio + prior_odds(inputs.round), fit

    def verdict(self, estimate: Estimate, words: Words, odds: Tensor, agreement: Tensor) -> Tensor:
        """The log odds `[..., C]`, in nats, that each word was sent. Here they are `odds`.

        Override it to learn the acceptance test.

        Args:
            estimate: Where the round's message passing ended.
            words: The decoder's output.
            odds: `[..., C]`: the classical log odds, which `review` defines.
            agreement: `[..., C]`: the part of `odds` that comes from the channel estimate.
        """
        return odds

    def review(self, round: Round, estimate: Estimate, words: Words) -> Words:
        """Reject words that may have passed the CRC by chance.

        A word's log odds against all other words together are, in nats,

            odds = evidence + agreement + log P(active) − payload_bits·log 2

        where `agreement` measures how well the word explains the channel estimate's error.
        `verdict` may correct them, and they must then exceed `margin + extra_margin`. That is
        raised while under a quarter of the users are decoded, and after an easy first round.

        Returns:
            `words`, with the rejected ones cleared in `passed`, and with
            `odds + payload_bits·log 2` as their `evidence`.
        """
        rivals = round.scheme.payload_nats
        agreement = channel_agreement(round.scheme, estimate, words.symbols)
        present = nn.functional.logsigmoid(estimate.rows.logits)
        odds = self.verdict(
            estimate, words, words.evidence + agreement + present - rivals, agreement
        )
        extra = or_default(self.extra_margin, round.scheme.receiver_defaults.extra_margin)
        margin = self.margin + extra
        bar = margin + caution(round, words.passed & (odds > margin))
        passed = words.passed & (odds > bar)
        return replace(words, passed=passed, evidence=odds + rivals)


def _refined(pool: Pool, variances: Tensor) -> Refined:
    rows = pool.rows
    channels = Channels(pool.belief.restore(rows.channels), variances.mean(-1))
    return Refined(Candidates(pool.indices, pool.valid, rows.logits), channels, rows.llrs)
