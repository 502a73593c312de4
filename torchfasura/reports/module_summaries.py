"""What TensorBoard shows of the trained parts: their arguments, and their learned scalars."""

from collections.abc import Iterator, Mapping
from dataclasses import is_dataclass
from typing import Any

from torch import Tensor, nn

from torchfasura.core.modules import (
    constructor_parameters,
    join_path,
    registry_of,
    uncompiled,
    walk_modules,
)
from torchfasura.core.plain import is_plain, to_plain
from torchfasura.learned import PerLayer
from torchfasura.serialization.user_code import package_of

MAX_VECTOR_LENGTH = 16
"""The most entries of a vector parameter that are logged one by one, unless each is a layer's."""
CONTAINERS = nn.Sequential, nn.ModuleList, nn.ModuleDict, nn.ParameterList, nn.ParameterDict


def hyperparameters_of(name: str, part: nn.Module) -> dict[str, Any]:
    """Return a part's class under `name`, and each constructor argument under `name.argument`.

    An argument is known if the part keeps it as an attribute of the same name. `name.parameters` is
    the number of values in the part's parameters.
    """
    count = sum(values.numel() for values in part.parameters() if not nn.parameter.is_lazy(values))
    return dict(_flatten_arguments(name, part)) | {f"{name}.parameters": count}


def _flatten_arguments(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield `(dotted name, plain value)` for a value and for all that is nested inside it.

    A module gives its class's name and its arguments, and a function its name. Objects with no
    plain form are left out.
    """
    nested: dict[str, Any] = {}
    if isinstance(value, nn.Module):
        module = uncompiled(value)
        yield name, type(module).__name__
        if type(module) in CONTAINERS:
            nested = dict(module.named_children())
        nested |= {
            key: getattr(module, key)
            for key in constructor_parameters(type(module))
            if hasattr(module, key)
        }
    elif is_dataclass(value) and not isinstance(value, type):
        nested = vars(value)
    elif isinstance(value, Mapping):
        nested = dict(value)
    elif is_plain(to_plain(value)):
        yield name, to_plain(value)
    elif hasattr(value, "__name__"):
        yield name, value.__name__
    for key, item in nested.items():
        yield from _flatten_arguments(f"{name}.{key}", item)


def learned_scalars(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """Yield `(label, value)` for each trained scalar, and for each layer's entry of a vector.

    A complex parameter gives its magnitude. The weights of neural networks are left out.
    """
    seen = set[Tensor]()
    for path, owner in walk_modules(module):
        for name, parameter in registry_of(owner, "parameter").items():
            if parameter is None or not parameter.requires_grad or parameter in seen:
                continue
            seen.add(parameter)
            values = parameter.detach()
            if values.is_complex():
                values = values.abs()
            if isinstance(owner, PerLayer):
                for layer in range(owner.layers):
                    yield f"{path}/layer_{layer + 1}", owner(layer)
            elif _is_per_layer_parameter(uncompiled(owner), name, values):
                for number, value in enumerate(values.flatten(), 1):
                    yield f"{join_path(path, name)}/layer_{number}", value


def _is_per_layer_parameter(owner: nn.Module, name: str, values: Tensor) -> bool:
    """Whether the parameter `name` of `owner` looks like a scalar, or one scalar for each layer.

    The parameters of torch's own layers never do, and nor do vectors called `weight` or `bias`.
    """
    if package_of(type(owner)) == "torch" and type(owner) not in (nn.Module, *CONTAINERS):
        return False
    if values.numel() == 1:
        return True
    is_short = len(values) <= MAX_VECTOR_LENGTH or len(values) == getattr(owner, "layers", None)
    return values.ndim == 1 and is_short and name not in ("weight", "bias")
