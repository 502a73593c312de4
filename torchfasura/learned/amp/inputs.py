"""What a refiner's layers are given, beside the `Pool` that they update.

The symbols and the numbers of the equations are those of `RefinerSteps`.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchfasura._compat import renamed_attributes
from torchfasura.core.modules import format_arguments
from torchfasura.learned.amp.lanes import Lanes
from torchfasura.learned.amp.parts import PerLayer
from torchfasura.learned.amp.pool import Pool
from torchfasura.learned.amp.products import DataProducts
from torchfasura.stages import Round


class Schedule(nn.Module):
    """The learned dampings and gains of a refiner's layers in one round.

    Each but `activity_bias` is a `PerLayer`: call it with a layer's number.

    Args:
        layers: The number of layers.
        first_channel_damping: The classical `channel_damping` of the first layer.

    Attributes:
        layers: The number of layers.
        symbol_damping: The share of each update that equations 1 and 2 take.
        channel_damping: The share of each update that equations 6 and 7 take.
        symbol_memory_gain: `γ_s`, the gain on the Onsager term of the symbols.
        channel_memory_gain: `γ_h`, the gain on the Onsager term of the channels.
        llr_scale: w, the scale of the LLRs in the soft symbols.
        sharpness: α, the scale of the logit of activity.
        activity_bias: β, the bias of the logit of activity, as a vector `[layers]`.
    """

    extra_repr = format_arguments

    def __init__(self, layers: int, first_channel_damping: float) -> None:
        super().__init__()
        self.layers = layers
        # Decoded users' symbols jump between rounds, and the Onsager terms must follow at once.
        self.symbol_damping = PerLayer(layers, 0.8, first=1.0)
        self.channel_damping = PerLayer(layers, 0.8, first=first_channel_damping)
        self.symbol_memory_gain = PerLayer(layers)
        self.channel_memory_gain = PerLayer(layers)
        self.llr_scale = PerLayer(layers)
        self.sharpness = PerLayer(layers)
        self.activity_bias = nn.Parameter(torch.zeros(layers))


@renamed_attributes(doubt="variance_scale")
class FeedbackWeights(NamedTuple):
    """Factors on each candidate's soft symbols, for when the decoder's output is fed back.

    Attributes:
        weight: `[..., C, 1]`, or classically 1: the factor on the LLRs, to which the decoder's
            prior is added.
        variance_scale: `[..., C, 1]`, or classically 1: the factor on the symbols' variance in the
            Onsager terms. It is the symbols' sensitivity to noise, over their variance.
    """

    weight: Tensor | float = 1.0
    variance_scale: Tensor | float = 1.0


@renamed_attributes(trust="feedback", tempered="small_steps", met_by="effective_power")
class LayerInputs(NamedTuple):
    """The inputs that all layers of a refiner share in one round.

    Attributes:
        round: The `Round`, with the noise variance that the layers assume.
        received: Complex `[..., n, M]`: Y, in the belief's basis.
        pilots: Complex `[..., C, n_p]`: the candidates' pilots.
        spreading: Complex `[..., C, T, L]`: the candidates' sequences. If `products` skips the
            silent chips, the last axis holds only the chips in use.
        schedule: The refiner's `opening` in the first round, and its `later` afterwards.
        feedback: The `FeedbackWeights` from the refiner's `resume`.
        small_steps: bool `[...]`: the frames whose channel updates take smaller steps, and which
            may assume more noise than there is. None stands for no frame.
        lanes: Keeps the powers apart by lane, if the scheme is spatially coupled.
        products: Multiplies by the candidates' data signals.
    """

    round: Round
    received: Tensor
    pilots: Tensor
    spreading: Tensor
    schedule: Schedule
    feedback: FeedbackWeights
    small_steps: Tensor | None = None
    lanes: Lanes = Lanes()
    products: DataProducts = DataProducts()

    def effective_power(self, pool: Pool, level: Tensor | None = None) -> Tensor:
        """Return the data residual's power `τ_d` as each candidate sees it in its own lanes.

        `level [..., lanes, M or 1]` is the power in each lane, by default `pool.level`. The result
        is `[..., C or 1, M or 1]`.
        """
        lane_powers = pool.level if level is None else level
        return self.lanes.effective_power(lane_powers, pool.valid.shape[-1])


class Observation(NamedTuple):
    """Every row's matched filter, which observes the row's channel h as `b = g·h + CN(0, g)`.

    Attributes:
        matched: Complex `[..., D + C, M]`: the matched filter b.
        precision: `[..., D + C, M or 1]`: g, which is the SNR of b for a channel of unit gain.
        data_energy: `[..., D + C, 1]`: the energy of each row's soft data, `E_d·(1 − v_k)`.
        on_pilots: Complex `[..., n_p, M]`: the pilot residual over its power, `R_p/τ_p`.
        on_data: Complex `[..., T·L, M]`: the data residual over its power, `R_d/τ_d`.
        data_level: `[..., lanes, M or 1]`: the data residual's power `τ_d`.
    """

    matched: Tensor
    precision: Tensor
    data_energy: Tensor
    on_pilots: Tensor
    on_data: Tensor
    data_level: Tensor
