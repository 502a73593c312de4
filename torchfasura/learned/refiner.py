"""The unfolded refiner: bilinear message passing over activity, channels and soft symbols."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torch import Tensor, nn

from torchfasura.core.errors import check_number
from torchfasura.core.fast_path import on_fast_path
from torchfasura.learned.amp import layers
from torchfasura.learned.amp.acceptance import Estimate, caution, channel_agreement
from torchfasura.learned.amp.lanes import lanes_of
from torchfasura.learned.amp.layers import FeedbackWeights, LayerInputs, Observation, Schedule
from torchfasura.learned.amp.pool import Pool
from torchfasura.learned.amp.priors import Fit, prior_odds, tempered
from torchfasura.learned.amp.products import WindowedProducts
from torchfasura.learned.amp.selective_prior import Adaptive, adaptivity_of, prior_for
from torchfasura.scheme import CoupledScheme, spread
from torchfasura.stages import Candidates, Channels, Refined, Round, Words

DECODE_ABOVE = -4.6  # logit of activity
COUPLED_MARGIN = 4.0  # nats: over a wave's many rounds, wrong words would pile up and stop it
Retune = Callable[[LayerInputs, Pool, Observation, Tensor, int], tuple[LayerInputs, Pool]]


class UnfoldedRefiner(nn.Module):
    """Estimates who is active, their channels and their symbols together, learned layer by layer.

    It keeps its candidates and its state from round to round, with the decoded users inside. It
    makes no use of the first estimates, so `NoChannels` and `NoSymbols` can precede it.

    Args:
        opening_layers: Iterations in the first round.
        layers: Iterations in each later round.
        adaptive: Estimate the users' gains and the antennas' covariance, too. With `auto`, do so
            only in frames that do not show the paper's channel.
        margin: The log odds that a word must reach, beyond passing the CRC.
    """

    makes_own_estimates = True

    def __init__(
        self,
        opening_layers: int = 6,
        layers: int = 2,
        adaptive: Adaptive = False,
        margin: float = 0.0,
    ) -> None:
        super().__init__()
        check_number("margin", margin, -1e6, 1e6)
        self.opening, self.later = Schedule(opening_layers, 1.0), Schedule(layers, 0.8)
        self.prior, self.margin = prior_for(adaptive), margin

    @property
    def opening_layers(self) -> int:
        """As given."""
        return self.opening.layers

    @property
    def layers(self) -> int:
        """As given."""
        return self.later.layers

    @property
    def adaptive(self) -> Adaptive:
        """As given."""
        return adaptivity_of(self.prior)

    def forward(self, round: Round, candidates: Candidates, *_: object) -> Refined:
        noise_variance, round = round.noise_variance, tempered(round)
        memory = round.last.refined.memory if round.last else None
        if isinstance(memory, Pool):
            pool, feedback = self.resume(round, candidates, memory)
        else:
            pool = Pool.first(round, candidates, self.prior.start(round))
            feedback = FeedbackWeights()
        held = Candidates(pool.indices, pool.valid, pool.rows.logits)
        schedule = self.later if isinstance(memory, Pool) else self.opening
        received = pool.belief.rotate(round.received)
        tables = round.pilots(held), round.spreading(held)
        # The learned steps would diverge in a coupled scheme's crowded lanes too.
        is_coupled = isinstance(round.scheme, CoupledScheme)
        is_tempered = (round.noise_variance > noise_variance) | is_coupled
        inputs = LayerInputs(
            round, received, *tables, schedule, feedback, is_tempered, lanes_of(round, pool.indices)
        )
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
        """The pool of a later round."""
        return pool.carried(round, candidates)[0], FeedbackWeights()

    def unfold(
        self, inputs: LayerInputs, pool: Pool
    ) -> tuple[Pool, Estimate, Tensor, list[Refined]]:
        """Run a round's layers. Also gives the last residual, and every layer's estimates."""
        if isinstance(inputs.round.scheme, CoupledScheme) and on_fast_path(inputs.received):
            products = WindowedProducts(inputs.spreading)
            inputs = inputs._replace(spreading=products.spreading, products=products)
        return self.run_layers(inputs, pool)

    def run_layers(
        self, inputs: LayerInputs, pool: Pool, retune: Retune | None = None
    ) -> tuple[Pool, Estimate, Tensor, list[Refined]]:
        """`unfold`, with a step in each layer that may change the users' signals."""
        prior = self.prior.given(pool.belief)
        partial_residual, estimates = layers.cancel_pilots_and_decoded(inputs, pool), []
        for layer in range(inputs.schedule.layers):
            pool = layers.update_symbols(inputs, pool, prior, layer)
            data = spread(inputs.spreading, pool.rows.symbols)
            residual = layers.cancel_data(inputs, pool, partial_residual, data)

            seen = layers.observe_channels(inputs, pool, prior, residual, data)
            fit = prior(pool.belief, seen.matched, seen.precision)
            logits, fit = self.denoise(inputs, pool, fit, seen.precision)
            pool, active = layers.update_activity(inputs, pool, logits, layer)
            shrink, variances = fit.moments(active)
            pool = layers.update_channels(inputs, pool, seen, fit, shrink, layer)
            pool = layers.update_channel_memory(inputs, pool, seen, variances, layer)
            pool = pool._replace(belief=prior.adapt(pool.belief, fit, active))
            if retune is not None:
                inputs, pool = retune(inputs, pool, seen, data, layer)
                data = spread(inputs.spreading, pool.rows.symbols)

            partial_residual = layers.cancel_pilots_and_decoded(inputs, pool)
            residual = layers.cancel_data(inputs, pool, partial_residual, data)
            pool = layers.update_llrs(inputs, pool, prior, residual)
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

    def denoise(
        self, inputs: LayerInputs, pool: Pool, fit: Fit, precision: Tensor
    ) -> tuple[Tensor, Fit]:
        """The logits of activity and the fit to use, for the decoded users and then the pool."""
        return fit.log_ratio + prior_odds(inputs.round), fit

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
        margin = self.margin + COUPLED_MARGIN * isinstance(round.scheme, CoupledScheme)
        bar = margin + caution(round, words.passed & (odds > margin))
        passed = words.passed & (odds > bar)
        return replace(words, passed=passed, evidence=odds + rivals)


def _refined(pool: Pool, variances: Tensor) -> Refined:
    rows = pool.rows
    channels = Channels(pool.belief.restore(rows.channels), variances.mean(-1))
    return Refined(Candidates(pool.indices, pool.valid, rows.logits), channels, rows.llrs)
