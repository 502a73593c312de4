"""What the layers of message passing are given, beside the state that they update."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchfasura._compat import renamed_attributes
from torchfasura.learned.amp.lanes import Lanes
from torchfasura.learned.amp.parts import PerLayer
from torchfasura.learned.amp.pool import Pool
from torchfasura.learned.amp.products import DataProducts
from torchfasura.stages import Round


class Schedule(nn.Module):
    """The learned numbers of one round's layers.

    Attributes:
        layers: How many there are.
        symbol_damping: The share of the way that steps 1 and 2 move. Call it with a layer's number.
        channel_damping: The same for steps 6 and 7.
        symbol_memory_gain: `γ_s`, on the Onsager term of the symbols.
        channel_memory_gain: `γ_h`, on that of the channels.
        llr_scale: w.
        sharpness: α.
        activity_bias: β, a vector with an entry for each layer.
    """

    def __init__(self, layers: int, first_channel_damping: float) -> None:
        super().__init__()
        self.layers = layers
        # Decoded users' symbols jump between rounds, and the Onsager terms must follow at once.
        self.symbol_damping = PerLayer(layers, 0.8, first=1.0)
        self.channel_damping = PerLayer(layers, 0.8, first=first_channel_damping)
        self.symbol_memory_gain, self.channel_memory_gain = PerLayer(layers), PerLayer(layers)
        self.llr_scale, self.sharpness = PerLayer(layers), PerLayer(layers)
        self.activity_bias = nn.Parameter(torch.zeros(layers))


@renamed_attributes(doubt="variance_scale")
class FeedbackWeights(NamedTuple):
    """How a candidate's soft symbols depend on its LLRs, `[..., C, 1]`. Classically both are 1."""

    weight: Tensor | float = 1.0
    """Of the LLRs, beside the decoder's prior."""
    variance_scale: Tensor | float = 1.0
    """The symbols' response to noise, over their variance."""


@renamed_attributes(trust="feedback")
class LayerInputs(NamedTuple):
    """What stays the same through a round's layers."""

    round: Round
    """With the noise variance that the layers assume."""
    received: Tensor
    """`[..., n, M]`, in the belief's basis."""
    pilots: Tensor
    """`[..., C, n_p]`."""
    spreading: Tensor
    """`[..., C, T, L]`, or only the chips in use if `products` skips the others."""
    schedule: Schedule
    """The refiner's `opening` in the first round, and its `later` afterwards."""
    feedback: FeedbackWeights
    """From the refiner's `resume`."""
    tempered: Tensor | None = None
    """bool `[...]`: frames that take smaller steps, and may assume more noise than there is."""
    lanes: Lanes = Lanes()
    """Keeps the powers apart by lane, if the scheme has several."""
    products: DataProducts = DataProducts()
    """Multiplies by the candidates' data. With several lanes it may skip the silent chips."""

    def met_by(self, pool: Pool, level: Tensor | None = None) -> Tensor:
        """The data residual's power as each candidate meets it: `pool.level`, or another."""
        return self.lanes.met(pool.level if level is None else level, pool.valid.shape[-1])


class Observation(NamedTuple):
    """What the residual says of every row's channel: `matched = precision·h + noise`."""

    matched: Tensor
    """`[..., D + C, M]`: b."""
    precision: Tensor
    """`[..., D + C, M or 1]`: g."""
    data_energy: Tensor
    """`[..., D + C, 1]`: the energy of each row's soft data, `E_d·(1 − v_k)`."""
    on_pilots: Tensor
    """`[..., n_p, M]`: `R_p/τ_p`."""
    on_data: Tensor
    """`[..., T·L, M]`: `R_d/τ_d`."""
    data_level: Tensor
    """`[..., lanes, M or 1]`: `τ_d`."""
