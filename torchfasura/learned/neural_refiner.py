"""The neural refiner: the unfolded layers, with three small networks inside."""

from typing import ClassVar

import torch
from torch import Tensor, nn

from torchfasura.core.tensors import energy, parts_of, power
from torchfasura.learned.amp.acceptance import Estimate
from torchfasura.learned.amp.layers import FeedbackWeights, LayerInputs
from torchfasura.learned.amp.parts import Correction
from torchfasura.learned.amp.pool import Pool
from torchfasura.learned.amp.priors import Fit
from torchfasura.learned.amp.selective_prior import Adaptive
from torchfasura.learned.refiner import UnfoldedRefiner
from torchfasura.scheme.modulation import HALF_ROOT
from torchfasura.stages import Candidates, Round, Words

NATS = 4.0  # of correction for a network output of 1
TINY = 1e-6


class NeuralRefiner(UnfoldedRefiner):
    """Adds a learned denoiser, learned trust in the decoder's list, and a learned acceptance test.

    The list of a word that failed is still mostly right. Fed back into the soft symbols, it
    sharpens that user's channel and takes more of its signal away from the others.

    Args:
        opening_layers: Iterations in the first round.
        layers: Iterations in each later round.
        adaptive: Estimate the users' gains and the antennas' covariance, too. With `auto`, do so
            only in frames that do not show the paper's channel.
        margin: The log odds that a word must reach, beyond passing the CRC.
        width: Hidden units of each network.
    """

    # Trained on its later LLRs, it would learn to echo the decoder's errors.
    loss_weights: ClassVar = {"later_bits": 0.0}

    def __init__(
        self,
        opening_layers: int = 6,
        layers: int = 2,
        adaptive: Adaptive = False,
        margin: float = 0.0,
        width: int = 32,
    ) -> None:
        super().__init__(opening_layers, layers, adaptive, margin)
        self.denoiser, self.adviser = Correction(8, width, 2), Correction(7, width, 6)
        self.judge = Correction(8, width, 1)

    @property
    def width(self) -> int:
        """As given."""
        return self.judge.width

    def resume(
        self, round: Round, candidates: Candidates, pool: Pool
    ) -> tuple[Pool, FeedbackWeights]:
        assert round.last is not None
        pool, moves = pool.carried(round, candidates)
        words, rows = round.last.words, pool.rows
        heard = moves.carry(round.last.refined.candidates.valid).unsqueeze(-1)
        means = parts_of(moves.carry(words.means)) * (heard / HALF_ROOT)
        signs = parts_of(moves.carry(words.symbols)) * (heard / HALF_ROOT)
        evidence = moves.carry(words.evidence) / round.scheme.payload_nats
        weights = self.adviser(
            [
                3 * means.square().mean(-1) - 2,
                3 * (means * signs).mean(-1) - 2,
                5 * (evidence - 0.8),
                4 * (rows.decoder_prior.tanh() * means).mean(-1),
                4 * (rows.llrs / 2).tanh().mul(means).mean(-1) - 1,
                _log_power(rows.llrs),
                rows.logits / 8,
            ]
        )
        new, word, old, counted, weight, variance = (weights * heard).split(1, -1)
        # The list has already counted these LLRs once, and the old prior must fade.
        decoder_prior = (
            new * means + word * signs + old.tanh() * rows.decoder_prior + counted * rows.llrs / 2
        )
        feedback = FeedbackWeights(1 + weight.tanh(), 1 + variance.tanh())
        return pool._replace(rows=rows._replace(decoder_prior=decoder_prior)), feedback

    def denoise(
        self, inputs: LayerInputs, pool: Pool, fit: Fit, precision: Tensor
    ) -> tuple[Tensor, Fit]:
        logits, fit = super().denoise(inputs, pool, fit, precision)
        round, rows = inputs.round, pool.rows
        known = logits.shape[-1] - rows.logits.shape[-1]

        def pooled(values: Tensor) -> Tensor:
            return values[..., known:]

        # The LLRs of a user hold its signal's power too, and a false candidate's only noise.
        snr = round.scheme.symbol_energy * (power(rows.if_active) / inputs.met_by(pool)).sum(-1)
        excess = (rows.llrs.square().mean(-1) / 4 + TINY) / (snr + TINY) - 1
        changes = self.denoiser(
            [
                pooled(logits) / 8,
                rows.logits / 8,
                pooled((fit.strength * fit.shrink / precision).mean(-1) + TINY).log() * 2,
                pooled((fit.shrink * precision).mean(-1)) * 4 - 2,
                4 * energy(rows.symbols) / round.scheme.symbols - 1,
                4 * snr,
                excess * round.scheme.symbols**0.5 / 4,
                4 * rows.decoder_prior.square().mean(-1),
            ]
        )
        shift, scale = nn.functional.pad(changes, (0, 0, known, 0)).split(1, -1)
        scale = 1 + scale.tanh() / 4
        fit = fit._replace(shrink=fit.shrink * scale, spread=fit.spread * scale.square())
        return logits + NATS * shift.squeeze(-1), fit

    def verdict(self, estimate: Estimate, words: Words, odds: Tensor, agreement: Tensor) -> Tensor:
        rows, count = estimate.rows, words.symbols.shape[-1]
        statistics = [
            odds / 10,
            agreement / 8,
            3 * energy(words.means) / count - 2,
            3 * (words.means * words.symbols.conj()).real.mean(-1) - 2,
            4 * energy(rows.symbols) / count - 1,
            4 * (rows.decoder_prior.tanh() * parts_of(words.symbols)).mean(-1),
            _log_power(rows.llrs),
            rows.logits / 8,
        ]
        return odds + NATS * self.judge(statistics).squeeze(-1)


def _log_power(llrs: Tensor) -> Tensor:
    return 2 * torch.log(llrs.square().mean(-1) / 2 + TINY)
