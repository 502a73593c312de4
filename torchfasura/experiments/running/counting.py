"""Counting the arithmetic and the memory of whatever runs, operator by operator."""

import math
import re
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import flop_registry

from torchfasura.core import work

HEAVY = re.compile(
    "linalg|rnn|lstm|gru|attention|transformer|conv(?!ert)|linear|solve|dist|pool|mm$"
)
REDUCTIONS = {"sum", "mean", "amax", "amin", "max", "min", "prod", "var", "std", "cumsum", "argmax"}
REDUCTIONS |= {"linalg_vector_norm", "logsumexp", "_softmax", "_log_softmax", "topk", "sort"}
REDUCTIONS |= {"native_layer_norm", "native_batch_norm", "native_group_norm"}
NO_WORK = {"clone", "conj_physical", "_linalg_check_errors"}


def _cube(matrices: Tensor) -> int:
    return matrices.numel() * matrices.shape[-1]


def _product(arguments: Any, result: Tensor) -> int:
    return 2 * result.numel() * arguments[-2].shape[-1]


def _attention(arguments: Any, _: Tensor) -> int:
    queries, keys, values = arguments[:3]
    return 2 * queries.shape[:-1].numel() * keys.shape[-2] * (keys.shape[-1] + values.shape[-1])


def _fft(arguments: Any, result: Tensor) -> float:
    whole = max(arguments[0], result, key=Tensor.numel)
    return 1.25 * whole.numel() * math.log2(math.prod(whole.shape[axis] for axis in arguments[1]))


# The textbook counts for real numbers, from the arguments and the first result.
FORMULAS: dict[str, Callable[[Any, Tensor], float]] = {
    **dict.fromkeys(["mm", "bmm", "addmm", "baddbmm", "mv", "addmv", "dot", "vdot"], _product),
    **dict.fromkeys(["_fft_c2c", "_fft_r2c", "_fft_c2r"], _fft),
    "linalg_cholesky_ex": lambda given, _: _cube(given[0]) / 3,
    "linalg_solve_triangular": lambda given, out: out.numel() * given[0].shape[-1],
    "cholesky_solve": lambda given, out: 2 * out.numel() * given[1].shape[-1],
    "_linalg_solve_ex": lambda a, out: 2 * (_cube(a[0]) / 3 + out.numel() * a[0].shape[-1]),
    "linalg_inv_ex": lambda given, _: 2 * _cube(given[0]),
    "_linalg_eigh": lambda given, _: 9 * _cube(given[0]),
    "_scaled_dot_product_flash_attention_for_cpu": _attention,
}


@dataclass
class Tally:
    """What has been counted so far."""

    flops: float = 0
    peak_bytes: int = 0
    uncounted: set[str] = field(default_factory=set)
    """Costly operators that ran, and for which there is no formula."""

    def add(self, flops: float) -> None:
        """Count that many more."""
        self.flops += flops


@contextmanager
def counting() -> Iterator[Tally]:
    """Count torch's operators and our kernels. It slows them down, so time nothing inside."""
    tally = Tally()
    token = work.listener.set(tally.add)
    try:
        with torch.compiler.set_stance("force_eager"), _unfused(), _Counter(tally):
            yield tally
    finally:
        work.listener.reset(token)


@contextmanager
def _unfused() -> Iterator[None]:
    """Fused recurrent and attention layers would hide their products in one operator."""
    mha = torch.backends.mha
    libraries: list[Any] = [torch.backends.mkldnn, torch.backends.cudnn]
    was_fast, before = mha.get_fastpath_enabled(), [each.enabled for each in libraries]

    def switch(is_fast: bool, enabled: list[bool]) -> None:
        mha.set_fastpath_enabled(is_fast)
        for library, value in zip(libraries, enabled, strict=True):
            library.enabled = value

    try:
        switch(False, [False, False])
        yield
    finally:
        switch(was_fast, before)


class _Counter(TorchDispatchMode):
    def __init__(self, tally: Tally) -> None:
        super().__init__()
        self.tally, self.held, self.sizes = tally, 0, dict[int, int]()

    def __torch_dispatch__(self, operator: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.is_inference_mode_enabled():  # where matmul and its like arrive whole
            with self:
                if (parts := operator.decompose(*args, **kwargs)) is not NotImplemented:
                    return parts
        if operator.is_view:
            return operator(*args, **kwargs)
        inputs = _tensors([*args, *kwargs.values()])
        given = {id(storage): storage.nbytes() for storage in _storages(inputs)}
        if outputs := _tensors([result := operator(*args, **kwargs)]):
            parts = 1 + any(each.is_complex() for each in (*inputs[:1], outputs[0]))
            self.tally.add(self._flops(operator, args, kwargs, result, parts))
            self._hold(outputs, given)
        return result

    def _flops(self, operator: Any, args: Any, kwargs: Any, result: Any, parts: int) -> float:
        packet, first = operator.overloadpacket, _tensors([result])[0]
        if (name := packet.__name__.rstrip("_")) in FORMULAS:
            return parts**2 * FORMULAS[name](args, first)
        if packet in flop_registry:
            return parts**2 * flop_registry[packet](*args, **kwargs, out_val=result)
        if name in REDUCTIONS:
            return parts * args[0].numel()
        if name in NO_WORK:
            return 0
        if HEAVY.search(name) or operator.namespace not in ("aten", "prim", "profiler"):
            self.tally.uncounted.add(name)
        return parts * first.numel() * (torch.Tag.pointwise in operator.tags)

    def _hold(self, outputs: list[Tensor], given: dict[int, int]) -> None:
        """Count each storage that is new or has grown, for as long as it lives."""
        for storage in _storages(outputs):
            key, size = id(storage), storage.nbytes()
            if size > given.get(key, 0):
                if key not in self.sizes:
                    weakref.finalize(storage, self._release, key)
                self.held += size - self.sizes.get(key, 0)
                self.sizes[key] = size
        self.tally.peak_bytes = max(self.tally.peak_bytes, self.held)

    def _release(self, key: int) -> None:
        self.held -= self.sizes.pop(key)


def _tensors(values: list[Any]) -> list[Tensor]:
    groups = (each if isinstance(each, list | tuple) else [each] for each in values)
    return [leaf for group in groups for leaf in group if isinstance(leaf, Tensor)]


def _storages(tensors: list[Tensor]) -> list[torch.UntypedStorage]:
    return [each.untyped_storage() for each in tensors if each.layout == torch.strided]
