"""A second torch device, `sim`. It computes on the CPU, and keeps CUDA's rules of placement.

It shows that no tensor is left behind on the host, and it counts operator calls and the reads and
copies that would make a host wait. It shows nothing of speed. It relies on private hooks of torch.
"""

from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from torchfasura.polar.fused import FusedSearch

# The operators for which a host must wait until a GPU has finished.
SYNCHRONISING_OPERATORS = {
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "equal",
    "_linalg_check_errors",
    "_linalg_eigh",
}
# The operators that CUDA lets take tensors from both the host and the device.
CROSS_DEVICE_OPERATORS = {
    "copy_",
    "_to_copy",
    "index",
    "index_put_",
    "_has_compatible_shallow_copy_type",
}


class _Backend(backend_registration._DummyBackendModule):
    """The least that torch needs to register `sim` as a type of device."""

    def is_available(self):
        return False  # Otherwise torch would take it for this machine's accelerator.

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


backend_registration._setup_privateuseone_for_python_backend("sim", _Backend())
DEVICE = torch.device("sim", 0)


class _OnDevice(torch.Tensor):
    """A tensor that claims to be on `sim`, and keeps its values in the CPU tensor `on_host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        torch._C._set_conj(tensor, values.is_conj())
        torch._C._set_neg(tensor, values.is_neg())
        tensor.on_host = values
        return tensor

    def __repr__(self):
        return f"sim({self.on_host})"

    def __format__(self, form):
        return format(self.detach().cpu(), form)

    def tolist(self):
        return self.detach().cpu().tolist()

    def __reduce_ex__(self, protocol):
        return self.on_host.__reduce_ex__(protocol)

    def __deepcopy__(self, _):
        return self.detach().clone()

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _run_operator(operator, args, kwargs or {}, Counter())


@contextmanager
def fused_stand_in(device):
    """In this block, run the CPU's list decoder in place of the Triton kernel.

    Each run adds six calls to the counts of the `SecondDevice`: a launch and five allocations.
    """

    def launch(search, llrs, wanted):
        device.counts["calls"] += 6
        with _disable_current_modes():
            results = search.reference.__self__._best_compiled(llrs.on_host, wanted.on_host)
        return tuple(map(_OnDevice, results))

    with patch.multiple(
        FusedSearch, __call__=launch, is_usable_on=lambda _, place: place == DEVICE
    ):
        yield


class SecondDevice(TorchDispatchMode):
    """A context in which tensors can be placed on `DEVICE`.

    `counts` holds the device's operator `calls` and matrix `flops`, and the host's `waits`.
    """

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __enter__(self):
        torch._C._set_only_lift_cpu_tensors(True)
        self._threads = torch.autograd.set_multithreading_enabled(False)
        return super().__enter__()

    def __exit__(self, *error):
        self._threads.__exit__(*error)
        torch._C._set_only_lift_cpu_tensors(False)
        return super().__exit__(*error)

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        return _run_operator(operator, args, kwargs or {}, self.counts)


def _run_operator(operator, args, kwargs, counts):
    """Run an operator on the CPU, enforcing CUDA's rules of placement and updating `counts`."""
    tensors = []

    def unwrap(tensor):
        """Record an argument, and return the CPU tensor behind it."""
        tensors.append(tensor)
        return getattr(tensor, "on_host", tensor)

    values = _map_tensors(unwrap, args)
    options = {key: _map_tensors(unwrap, value) for key, value in kwargs.items()}
    device_tensors = {id(t.on_host): t for t in tensors if isinstance(t, _OnDevice)}
    target = kwargs.get("device")
    name = operator.overloadpacket.__name__
    result_on_device = (
        bool(device_tensors) if target is None else torch.device(target).type == DEVICE.type
    )
    if not device_tensors and not result_on_device:
        return operator(*args, **kwargs)
    if (
        device_tensors
        and name not in CROSS_DEVICE_OPERATORS
        and any(t.ndim and not isinstance(t, _OnDevice) for t in tensors)
    ):
        raise RuntimeError(f"{operator} has tensors on both sim and cpu")
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{operator} on sim has a generator of the CPU")
    is_view = operator.is_view or name == "_unsafe_view"  # Neither launches a kernel.
    # A copy from the host's pageable memory waits for the device too.
    is_upload = name in CROSS_DEVICE_OPERATORS - {"_has_compatible_shallow_copy_type"} and any(
        not isinstance(t, _OnDevice) and (t.ndim or name == "_to_copy") for t in tensors
    )
    counts.update(
        calls=not is_view,
        waits=name in SYNCHRONISING_OPERATORS or not result_on_device or is_upload,
    )

    result = operator(*values, **options | ({} if target is None else {"device": "cpu"}))
    if name in ("mm", "bmm", "addmm"):
        counts["flops"] += (8 if result.is_complex() else 2) * result.numel() * args[-2].shape[-1]
    if name == "copy_":
        return args[0]

    def place(leaf):
        """Put a result on the device. An in-place result is the argument that was changed."""
        in_place = operator._schema.is_mutable and id(leaf) in device_tensors
        return device_tensors[id(leaf)] if in_place else _OnDevice(leaf)

    return _map_tensors(place, result) if result_on_device else result


def _map_tensors(function, value):
    """Apply a function to each tensor in nested lists and tuples, faster than `tree_map` does."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, list | tuple):
        return type(value)([_map_tensors(function, each) for each in value])
    return value
