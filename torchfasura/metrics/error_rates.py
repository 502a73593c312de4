"""The error rates as a torchmetrics metric."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from torchfasura.metrics.counts import Counts, Rates, count_errors
from torchfasura.receiver import Decoded


class ErrorRates(Metric):
    """A torchmetrics metric for P_md, P_fa and P_e, over the frames of all processes."""

    higher_is_better = False
    full_state_update = False
    counts: list[Tensor]

    def __init__(self) -> None:
        super().__init__()
        self.add_state("counts", default=[], dist_reduce_fx="cat")

    def update(self, decoded: Decoded, sent: Tensor, sent_valid: Tensor | None = None) -> None:
        """Score what a receiver returned against the bits `sent [..., K, B]`."""
        counts = count_errors(decoded.messages, decoded.valid, sent, sent_valid)
        self.counts.append(counts.view(-1, 4))

    def sync(self, *arguments: Any, **options: Any) -> None:
        """Gather all processes' counts. One with no frames adds no rows, of the right dtype."""
        if isinstance(self.counts, list) and not self.counts:
            self.counts.append(torch.zeros(0, 4, dtype=torch.int64, device=self.device))
        super().sync(*arguments, **options)

    def compute(self) -> dict[str, Tensor]:
        """Each field of `Rates` as a tensor: `p_md`, `p_fa`, `p_e`, `p_e_interval` and so on."""
        rows = dim_zero_cat(self.counts).tolist() if len(self.counts) else []
        rates = Rates.of([Counts(*row) for row in rows])
        return {name: torch.tensor(value) for name, value in vars(rates).items()}
