"""Message passing that also tracks each user's response over the grid."""

from dataclasses import replace
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchfasura.core.tensors import energy, power, take_rows
from torchfasura.learned.amp.acceptance import Estimate
from torchfasura.learned.amp.inputs import LayerInputs, Observation
from torchfasura.learned.amp.neural_refiner import NeuralRefiner
from torchfasura.learned.amp.pool import Pool, Track
from torchfasura.learned.amp.priors import Fit, RayleighPrior
from torchfasura.learned.tracking.beams import BeamDenoiser, BeamPrior
from torchfasura.learned.tracking.detector import RampedPilots, unexplained
from torchfasura.learned.tracking.ramps import SHAPE, Cycles, Ramps, Tracks, stepped
from torchfasura.scheme.grid import GridLike
from torchfasura.stages import Refined

STEP = 0.7  # of a full Gauss-Newton step, before training
BEND_PRECISION = 400.0  # one over the variance of each bend, before training


class TrackingRefiner(Tracks, NeuralRefiner):
    """`NeuralRefiner` that also tracks each user's response over an OFDM grid.

    Five numbers describe a response: a timing offset, a carrier offset, and three for how multipath
    bends it over the subcarriers. Every layer takes one Gauss-Newton step on them.

    It learns each layer's step size, the prior variances of the five numbers, and how a user's
    power gathers in a few beams. It always adapts to the users' gains.

    Args:
        opening_layers: Layers in the first round.
        layers: Layers in each later round.
        margin: The log odds, in nats, that a word must exceed besides passing the CRC.
        width: Units in each hidden layer of the three networks of `NeuralRefiner`.
        grid: A `ResourceGrid`, or a mapping of its fields. By default 32 subcarriers by 100
            symbols.
        offset_cycles: The largest timing and carrier offset either way, in cycles over the grid.
            One number serves both.
        prior: An object of a subclass of `RayleighPrior`, in place of the one over beams.
        extra_margin: Nats to add to `margin`. By default the scheme's: 4 if it is coupled, else 0.
        small_steps: Take the smaller steps of a high SNR in every frame. By default only if the
            scheme is coupled.
    """

    per_layer: ClassVar = {"log_steps": ("opening.activity_bias", "later.activity_bias")}

    def __init__(
        self,
        opening_layers: int = 6,
        layers: int = 2,
        margin: float = 0.0,
        width: int = 32,
        grid: GridLike = None,
        offset_cycles: Cycles = 0.5,
        *,
        prior: RayleighPrior | None = None,
        extra_margin: float | None = None,
        small_steps: bool | None = None,
    ) -> None:
        super().__init__(
            opening_layers,
            layers,
            False,
            margin,
            width,
            prior=prior or BeamPrior(),
            extra_margin=extra_margin,
            small_steps=small_steps,
        )
        self.beams, self.ramps = BeamDenoiser(), Ramps(grid, offset_cycles)
        self.log_steps = nn.Parameter(torch.zeros(opening_layers + layers))
        self.log_precisions = nn.Parameter(torch.zeros(SHAPE))

    def unfold(
        self, inputs: LayerInputs, pool: Pool
    ) -> tuple[Pool, Estimate, Tensor, list[Refined]]:
        """As `UnfoldedRefiner.unfold`, with each signal multiplied by its user's response.

        The responses are updated in every layer, and returned in the pool's `track`.
        """
        pool = pool._replace(track=Track(pool.indices, pool.valid, self._shapes(inputs, pool)))
        return self.run_layers(self._bent(inputs, pool), pool, partial(self._step, inputs))

    def denoise(
        self, inputs: LayerInputs, pool: Pool, fit: Fit, precision: Tensor
    ) -> tuple[Tensor, Fit]:
        """As `NeuralRefiner.denoise`, then corrected for how each user's power falls on beams."""
        logits, fit = super().denoise(inputs, pool, fit, precision)
        valid = torch.cat([inputs.round.known.valid, pool.valid], -1)
        return self.beams(fit, precision, logits, valid)

    def _shapes(self, inputs: LayerInputs, pool: Pool) -> Tensor:
        """Of the decoded users and then the pool: from the last round, or else from the pilots."""
        round, track = inputs.round, pool.track
        fresh = RampedPilots(round, self.ramps, unexplained(round)).shapes(pool.indices)
        decoded = round.codebook.indices_of(round.known.messages)
        if track is None:
            return torch.cat([fresh.new_zeros(*decoded.shape, SHAPE), fresh], -2)
        earlier = track.shapes.shape[-2] - track.indices.shape[-1]
        known, held = track.shapes.split([earlier, track.indices.shape[-1]], -2)

        def carried(indices: Tensor) -> Tensor:
            same = indices.unsqueeze(-1) == track.indices.unsqueeze(-2)
            return take_rows(held, (same & track.valid.unsqueeze(-2)).byte().argmax(-1))

        is_new = (energy(pool.rows.if_active) == 0).unsqueeze(-1)
        pooled = torch.where(is_new, fresh, carried(pool.indices))
        return torch.cat([known, carried(decoded[..., earlier:]), pooled], -2)

    def _bent(self, plain: LayerInputs, pool: Pool) -> LayerInputs:
        """The inputs, with every signal multiplied by its user's response."""
        assert pool.track is not None
        round, known = plain.round, plain.round.known
        rows = [known.valid.shape[-1], pool.valid.shape[-1]]
        decoded, pooled = self.ramps(pool.track.shapes).split(rows, -2)
        on_pilots, on_data = pooled.split([round.scheme.pilot_length, round.scheme.data_length], -1)
        return plain._replace(
            round=replace(round, known=replace(known, signals=known.signals * decoded)),
            pilots=plain.pilots * on_pilots,
            spreading=plain.spreading * on_data.unflatten(-1, plain.spreading.shape[-2:]),
        )

    def _step(
        self,
        plain: LayerInputs,
        inputs: LayerInputs,
        pool: Pool,
        seen: Observation,
        data: Tensor,
        layer: int,
    ) -> tuple[LayerInputs, Pool]:
        assert pool.track is not None
        signals = torch.cat([inputs.round.known.signals, torch.cat([inputs.pilots, data], -1)], -2)
        channels = torch.cat([pool.known_channels, pool.rows.if_active], -2)
        weighted, shapes = torch.cat([seen.on_pilots, seen.on_data], -2), pool.track.shapes
        gradient, reach = self.ramps.slope(signals, weighted, channels)
        curvature = 2 * reach * (power(channels) * seen.precision).sum(-1, keepdim=True)
        prior = self.ramps.prior_precision(shapes, BEND_PRECISION)
        prior = prior * (2 * self.log_precisions).exp().to(shapes.dtype)
        layer += self.opening_layers * (inputs.schedule is self.later)
        shapes = stepped(shapes, gradient, curvature, prior, STEP * self.log_steps[layer].exp())
        pool = pool._replace(track=pool.track._replace(shapes=shapes))
        return self._bent(plain, pool), pool
