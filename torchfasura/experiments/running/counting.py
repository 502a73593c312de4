"""Counting the FLOPs and the peak memory of a block of code, one torch operator at a time."""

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

# The names of operators that are reported as uncounted if they have no formula.
COSTLY_OPERATORS = re.compile(
    "linalg|rnn|lstm|gru|attention|transformer|conv(?!ert)|linear|solve|dist|pool|mm$"
)
# Operators that count as one operation for each input element.
REDUCTIONS = {"sum", "mean", "amax", "amin", "max", "min", "prod", "var", "std", "cumsum", "argmax"}
REDUCTIONS |= {"linalg_vector_norm", "logsumexp", "_softmax", "_log_softmax", "topk", "sort"}
REDUCTIONS |= {"native_layer_norm", "native_batch_norm", "native_group_norm"}
FREE_OPERATORS = {"clone", "conj_physical", "_linalg_check_errors"}


def _cubed_size(matrices: Tensor) -> int:
    """Return n³ for each of the `matrices [..., n, n]`, summed over the batch."""
    return matrices.numel() * matrices.shape[-1]


def _product_flops(arguments: Any, result: Tensor) -> int:
    """Return the FLOPs of a real matrix product, whose factors are the last two arguments."""
    return 2 * result.numel() * arguments[-2].shape[-1]


def _attention_flops(arguments: Any, _: Tensor) -> int:
    """Return the FLOPs of the two matrix products in scaled dot-product attention."""
    queries, keys, values = arguments[:3]
    return 2 * queries.shape[:-1].numel() * keys.shape[-2] * (keys.shape[-1] + values.shape[-1])


def _fft_flops(arguments: Any, result: Tensor) -> float:
    """Return a quarter of an FFT's `5·n·log₂n` FLOPs, since complex operators count four times."""
    signal = max(arguments[0], result, key=Tensor.numel)
    return 1.25 * signal.numel() * math.log2(math.prod(signal.shape[axis] for axis in arguments[1]))


# Each operator's textbook FLOP count on real numbers, given its arguments and its first result.
FLOP_FORMULAS: dict[str, Callable[[Any, Tensor], float]] = {
    **dict.fromkeys(
        ["mm", "bmm", "addmm", "baddbmm", "mv", "addmv", "dot", "vdot"], _product_flops
    ),
    **dict.fromkeys(["_fft_c2c", "_fft_r2c", "_fft_c2r"], _fft_flops),
    "linalg_cholesky_ex": lambda args, _: _cubed_size(args[0]) / 3,
    "linalg_solve_triangular": lambda args, out: out.numel() * args[0].shape[-1],
    "cholesky_solve": lambda args, out: 2 * out.numel() * args[1].shape[-1],
    "_linalg_solve_ex": lambda args, out: (
        2 * (_cubed_size(args[0]) / 3 + out.numel() * args[0].shape[-1])
    ),
    "linalg_inv_ex": lambda args, _: 2 * _cubed_size(args[0]),
    "_linalg_eigh": lambda args, _: 9 * _cubed_size(args[0]),
    "_scaled_dot_product_flash_attention_for_cpu": _attention_flops,
}


@dataclass
class WorkCount:
    """The arithmetic and the memory that `count_work` has seen so far.

    Attributes:
        flops: Real floating-point operations.
        peak_bytes: The most memory that newly allocated tensors took at once.
        uncounted: The names of costly operators that ran, but have no FLOP formula.
    """

    flops: float = 0
    peak_bytes: int = 0
    uncounted: set[str] = field(default_factory=set)

    def add(self, flops: float) -> None:
        """Add `flops` operations to the total."""
        self.flops += flops


@contextmanager
def count_work() -> Iterator[WorkCount]:
    """Count the work of torch's operators and of our compiled kernels inside the `with` block.

    Counting slows every operator down, so do not time anything inside the block.
    """
    count = WorkCount()
    token = work.operation_listener.set(count.add)
    try:
        with (
            torch.compiler.set_stance("force_eager"),
            _disable_fused_layers(),
            _CountingMode(count),
        ):
            yield count
    finally:
        work.operation_listener.reset(token)


@contextmanager
def _disable_fused_layers() -> Iterator[None]:
    """Turn off fused recurrent and attention layers, which hide their products from the count."""
    mha = torch.backends.mha
    libraries: list[Any] = [torch.backends.mkldnn, torch.backends.cudnn]
    was_fast = mha.get_fastpath_enabled()
    were_enabled = [library.enabled for library in libraries]

    def set_backends(is_fast: bool, enabled: list[bool]) -> None:
        mha.set_fastpath_enabled(is_fast)
        for library, value in zip(libraries, enabled, strict=True):
            library.enabled = value

    try:
        set_backends(False, [False, False])
        yield
    finally:
        set_backends(was_fast, were_enabled)


class _CountingMode(TorchDispatchMode):
    """A dispatch mode that adds each operator's FLOPs and allocations to a `WorkCount`."""

    def __init__(self, count: WorkCount) -> None:
        super().__init__()
        self.count = count
        self.live_bytes = 0
        self.storage_bytes = dict[int, int]()

    def __torch_dispatch__(self, operator: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        # In inference mode, composite operators such as matmul arrive without being decomposed.
        if torch.is_inference_mode_enabled():
            with self:
                result = operator.decompose(*args, **kwargs)
                if result is not NotImplemented:
                    return result
        if operator.is_view:
            return operator(*args, **kwargs)
        inputs = _tensors_in([*args, *kwargs.values()])
        input_bytes = {id(storage): storage.nbytes() for storage in _storages_of(inputs)}
        result = operator(*args, **kwargs)
        if outputs := _tensors_in([result]):
            is_complex = any(tensor.is_complex() for tensor in (*inputs[:1], outputs[0]))
            parts = 2 if is_complex else 1
            self.count.add(self._operator_flops(operator, args, kwargs, result, parts))
            self._track_memory(outputs, input_bytes)
        return result

    def _operator_flops(
        self, operator: Any, args: Any, kwargs: Any, result: Any, parts: int
    ) -> float:
        """Return one operator's real FLOPs. `parts` is 2 for complex numbers, and otherwise 1."""
        packet = operator.overloadpacket
        output = _tensors_in([result])[0]
        name = packet.__name__.rstrip("_")
        if name in FLOP_FORMULAS:
            return parts**2 * FLOP_FORMULAS[name](args, output)
        if packet in flop_registry:
            return parts**2 * flop_registry[packet](*args, **kwargs, out_val=result)
        if name in REDUCTIONS:
            return parts * args[0].numel()
        if name in FREE_OPERATORS:
            return 0
        if COSTLY_OPERATORS.search(name) or operator.namespace not in ("aten", "prim", "profiler"):
            self.count.uncounted.add(name)
        return parts * output.numel() if torch.Tag.pointwise in operator.tags else 0

    def _track_memory(self, outputs: list[Tensor], input_bytes: dict[int, int]) -> None:
        """Add each output storage that is new or has grown to the live bytes, until it is freed."""
        for storage in _storages_of(outputs):
            key = id(storage)
            size = storage.nbytes()
            if size > input_bytes.get(key, 0):
                if key not in self.storage_bytes:
                    weakref.finalize(storage, self._release, key)
                self.live_bytes += size - self.storage_bytes.get(key, 0)
                self.storage_bytes[key] = size
        self.count.peak_bytes = max(self.count.peak_bytes, self.live_bytes)

    def _release(self, key: int) -> None:
        """Take a freed storage, given by its `id`, off the live bytes."""
        self.live_bytes -= self.storage_bytes.pop(key)


def _tensors_in(values: list[Any]) -> list[Tensor]:
    """Return the tensors among `values`, including those inside a list or a tuple."""
    groups = (value if isinstance(value, list | tuple) else [value] for value in values)
    return [leaf for group in groups for leaf in group if isinstance(leaf, Tensor)]


def _storages_of(tensors: list[Tensor]) -> list[torch.UntypedStorage]:
    """Return the storage of each dense tensor."""
    return [tensor.untyped_storage() for tensor in tensors if tensor.layout == torch.strided]
