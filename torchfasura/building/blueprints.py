"""A live module as plain values, from which it can be built again without unpickling anything.

A blueprint is `{class_path, init_args}` if the constructor's arguments can be read back from the
module's attributes. Otherwise it lists the module's parts. It holds no weights.
"""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchfasura.building.fingerprints import fingerprint
from torchfasura.core.errors import InputError
from torchfasura.core.plain import is_plain, plain
from torchfasura.core.seeding import seeded
from torchfasura.files.modules import build_module, check_plain, class_path_of, module_class

_OWN_STATE = vars(nn.Module()).keys()
_SINGLE = {torch.float64: torch.float32, torch.complex128: torch.complex64}


def blueprint(module: nn.Module) -> dict[str, Any]:
    """What `rebuild` needs, beside the module's `state_dict`."""
    return _by_constructor(module) or _by_parts(module)


def rebuild(plan: Mapping[str, Any], source: object) -> nn.Module:
    """The module of a blueprint from `source`, which need not be trusted. Load its weights next."""
    if "parts" not in plan:
        with seeded():
            return build_module(check_plain(plan, source))
    kind, parts = module_class(plan["class_path"]), plan["parts"]
    module = object.__new__(kind)
    nn.Module.__init__(module)
    vars(module).update(_unpacked(parts["attributes"]))
    for name, child in parts["modules"].items():
        module.add_module(name, child and rebuild(child, source))
    for name, (shape, dtype) in parts["parameters"].items():
        module.register_parameter(name, dtype and nn.Parameter(torch.zeros(shape, dtype=dtype)))
    for name, (values, persistent) in parts["buffers"].items():
        module.register_buffer(name, values, persistent)
    return module


def _by_constructor(module: nn.Module) -> dict[str, Any] | None:
    """A guess at the arguments, which counts only if it builds the very same module."""
    if type(module).__module__.startswith("torch."):
        return None
    arguments = {}
    for name, parameter in inspect.signature(type(module)).parameters.items():
        value = plain(getattr(module, name, parameter.default))
        if is_plain(value) and not (is_plain(parameter.default) and value == parameter.default):
            arguments[name] = value
    plan = {"class_path": class_path_of(type(module)), "init_args": arguments}
    with suppress(Exception):  # a constructor can refuse a wrong guess in any way
        twin = rebuild(plan, "the module")
        weights = {name: values.detach().clone() for name, values in module.state_dict().items()}
        twin.load_state_dict(weights, assign=True)
        return plan if fingerprint(twin) == fingerprint(module) else None
    return None


def _by_parts(module: nn.Module) -> dict[str, Any]:
    if module._forward_hooks or module._forward_pre_hooks:
        raise InputError(f"{type(module).__name__} has hooks, which a checkpoint cannot hold")
    owner, unsaved = type(module).__name__, module._non_persistent_buffers_set
    state = {name: value for name, value in vars(module).items() if name not in _OWN_STATE}
    parts = {
        "attributes": {name: _packed(value, f"{owner}.{name}") for name, value in state.items()},
        "modules": {n: None if m is None else blueprint(m) for n, m in module._modules.items()},
        "parameters": {
            name: (None, None) if p is None else (list(p.shape), _SINGLE.get(p.dtype, p.dtype))
            for name, p in module._parameters.items()
        },
        "buffers": {n: (_packed(b, n), n not in unsaved) for n, b in module._buffers.items()},
    }
    return {"class_path": class_path_of(type(module)), "parts": parts}


def _packed(value: Any, name: str) -> Any:
    if isinstance(value, Tensor):
        return value.detach().cpu().clone()
    if isinstance(value, np.ndarray):
        return {"numpy array": torch.from_numpy(value.copy())}
    if is_plain(plain(value)) or isinstance(value, complex | torch.dtype):
        return plain(value)
    if type(value) in (list, tuple):
        return type(value)(_packed(item, name) for item in value)
    if type(value) is dict:
        return {key: _packed(item, name) for key, item in value.items()}
    if value is getattr(nn.functional, function := getattr(value, "__name__", ""), None):
        return {"torch function": function}
    raise InputError(
        f"{name} is a {type(value).__name__}, which a checkpoint cannot hold: keep each argument "
        "of the constructor as a plain attribute of the same name, so that it can be built again"
    )


def _unpacked(value: Any) -> Any:
    if isinstance(value, dict) and value.keys() == {"numpy array"}:
        return value["numpy array"].numpy()
    if isinstance(value, dict) and value.keys() == {"torch function"}:
        function = getattr(nn.functional, value["torch function"], None)
        return function if inspect.isroutine(function) else None
    if isinstance(value, dict):
        return {key: _unpacked(item) for key, item in value.items()}
    return type(value)(map(_unpacked, value)) if isinstance(value, list | tuple) else value
