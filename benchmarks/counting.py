"""Counting what torch is asked to do. The compiled kernels are not seen."""

from collections import Counter
from typing import Any

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# Operators that read only as much as they write, and not their whole table.
GATHERING = ("index_select", "gather")


class OperatorCounter(TorchDispatchMode):
    """Adds up, in `totals`, the `flops` of matrix products and the `bytes` that others move."""

    def __init__(self) -> None:
        super().__init__()
        self.totals: Counter[str] = Counter()

    def __torch_dispatch__(self, operator: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operator(*args, **(kwargs or {}))
        name = operator.overloadpacket.__name__
        if operator.is_view or name == "_unsafe_view":
            return result
        if name in ("mm", "bmm"):
            flops_per_term = 8 if result.is_complex() else 2
            self.totals["flops"] += flops_per_term * result.numel() * args[0].shape[-1]
        else:
            touched = tree_leaves((result if name in GATHERING else args, result))
            self.totals["bytes"] += sum(t.nbytes for t in touched if isinstance(t, Tensor))
        return result
