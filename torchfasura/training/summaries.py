"""What a training shows of its parts: their arguments, and their learned numbers."""

from collections.abc import Iterator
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

MOST_LAYERS = 16  # a vector no longer than this is shown entry by entry
CONTAINERS = nn.Sequential, nn.ModuleList, nn.ModuleDict, nn.ParameterList, nn.ParameterDict


def arguments_of(name: str, part: nn.Module) -> dict[str, Any]:
    """Its class as `name`, its arguments as `name.argument`, and its count of `parameters`.

    An argument is known if the part keeps it as an attribute of the same name.
    """
    count = sum(values.numel() for values in part.parameters() if not nn.parameter.is_lazy(values))
    return dict(_flattened(name, part)) | {f"{name}.parameters": count}


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    inner: dict[str, Any] = {}
    if isinstance(value, nn.Module):
        yield name, type(value := uncompiled(value)).__name__
        inner = dict(value.named_children()) if type(value) in CONTAINERS else {}
        inner |= {
            key: getattr(value, key)
            for key in constructor_parameters(type(value))
            if hasattr(value, key)
        }
    elif is_dataclass(value) and not isinstance(value, type):
        inner = vars(value)
    elif isinstance(value, dict):
        inner = value
    elif is_plain(to_plain(value)):
        yield name, to_plain(value)
    elif hasattr(value, "__name__"):
        yield name, value.__name__
    for key, item in inner.items():
        yield from _flattened(f"{name}.{key}", item)


def learned_numbers(parts: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """Each trained scalar, and each layer's entry of a vector. A network's weights are left out."""
    seen = set[Tensor]()
    for path, part in walk_modules(parts):
        for name, values in registry_of(part, "parameter").items():
            if values is None or not values.requires_grad or values in seen:
                continue
            seen.add(values)
            values, label = values.detach(), join_path(path, name)
            values = values.abs() if values.is_complex() else values
            if isinstance(part, PerLayer):
                yield from ((f"{path}/layer_{n + 1}", part(n)) for n in range(part.layers))
            elif _is_by_layer(uncompiled(part), name, values):
                yield from ((f"{label}/layer_{n}", v) for n, v in enumerate(values.flatten(), 1))


def _is_by_layer(owner: nn.Module, name: str, values: Tensor) -> bool:
    if package_of(type(owner)) == "torch" and type(owner) not in (nn.Module, *CONTAINERS):
        return False
    if values.numel() == 1:
        return True
    is_short = len(values) <= MOST_LAYERS or len(values) == getattr(owner, "layers", None)
    return values.ndim == 1 and is_short and name not in ("weight", "bias")
