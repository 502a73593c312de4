"""Trainable building blocks of the learned stages, and damping.

Untrained, each block leaves the classical algorithm as it is.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchfasura.core.errors import check_integer

MAX_LAYERS = 256  # The most layers that a stage may have.


class PerLayer(nn.Module):
    """A positive number for each layer, learned as a factor on the number's classical value.

    Args:
        layers: The number of layers.
        value: The classical value, at which each layer's number starts.
        first: The classical value in the first layer, if that differs from `value`.
    """

    def __init__(self, layers: int, value: float = 1.0, first: float | None = None) -> None:
        super().__init__()
        check_integer("the number of layers", layers, 1, MAX_LAYERS)
        self.classical = [value if first is None else first] + [value] * (layers - 1)
        self.log_factor = nn.Parameter(torch.zeros(layers))

    @property
    def layers(self) -> int:
        """The number of layers."""
        return len(self.classical)

    def extra_repr(self) -> str:
        # `format_arguments` would miss `value` and `first`, which are kept only in `classical`.
        first = self.classical[0]
        value = self.classical[-1]
        arguments = f"layers={self.layers}, value={value}"
        return arguments if first == value else f"{arguments}, first={first}"

    def forward(self, layer: int) -> Tensor:
        """Return one layer's number, as a scalar tensor. Layers count from 0."""
        value = self.classical[layer]
        factor = self.log_factor[layer].exp()
        return factor if value == 1 else value * factor


class Correction(nn.Sequential):
    """A small network that maps each candidate's statistics to corrections, which start at zero.

    Its `nn.Linear` layers may be quantised, or wrapped in other modules as LoRA does.

    Args:
        inputs: The number of statistics of a candidate.
        width: Units in each of the two hidden layers.
        outputs: The number of corrections for a candidate.
    """

    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        check_integer("width", width, 1, 4096)
        last = nn.Linear(width, outputs)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        super().__init__(
            nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU(), last
        )

    @property
    def width(self) -> int:
        """Units in each of the two hidden layers."""
        # The middle layer is `width` by `width`. A wrapper may add matrices of other shapes to it.
        shapes = _matrix_shapes(self[2])
        square_sizes = [rows for rows, columns in shapes if rows == columns]
        return max(square_sizes or [rows for rows, _ in shapes], default=0)

    def forward(self, statistics: Sequence[Tensor]) -> Tensor:
        """Map statistics that each broadcast to `[..., C]` to corrections `[..., C, outputs]`.

        The network computes in its own precision, and the result has that of the statistics.
        """
        features = stack_bounded(statistics)
        return super().forward(features.to(input_dtype(self))).to(features.dtype)


def input_dtype(network: nn.Module) -> torch.dtype:
    """Return the dtype that a network takes: that of its first floating-point parameter.

    A dynamically quantised network has no parameters, and takes float32.
    """
    for parameter in network.parameters():
        if parameter.is_floating_point():
            return parameter.dtype
    return torch.float32


def _matrix_shapes(layer: nn.Module) -> list[tuple[int, ...]]:
    """Return the shapes of the weight matrices in a plain, wrapped or quantised linear layer."""
    shapes = [tuple(weight.shape) for weight in layer.parameters() if weight.ndim == 2]
    for part in layer.modules():  # A quantised matrix is not a parameter.
        rows = getattr(part, "out_features", None)
        columns = getattr(part, "in_features", None)
        if rows and columns:
            shapes.append((rows, columns))
    return shapes


def stack_bounded(statistics: Sequence[Tensor]) -> Tensor:
    """Stack F statistics `[..., C]` into features `[..., C, F]`, limited softly to ±3.

    The limit keeps a network's inputs near those of its training, at any load and SNR.
    """
    return 3 * (torch.stack(torch.broadcast_tensors(*statistics), -1) / 3).tanh()


def damp(old: Tensor, new: Tensor, share: Tensor) -> Tensor:
    """Return the damped update `old + share·(new − old)`, for a real `share` that broadcasts."""
    if old.is_complex() and new.dtype == old.dtype:
        # On real views this takes one pass, and no complex product.
        start = torch.view_as_real(old.resolve_conj())
        end = torch.view_as_real(new.resolve_conj())
        return torch.view_as_complex(start.lerp(end, share.to(start.dtype).unsqueeze(-1)))
    return torch.addcmul(old, share, new - old)
