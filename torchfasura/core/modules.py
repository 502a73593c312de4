"""What an `nn.Module` is made of. No other file knows how torch keeps it.

`torch.compile` changes no result, so everything here looks through its wrappers.
"""

import copy
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torch import nn

from torchfasura.core.tensors import has_parameters

TABLES = {"module": "_modules", "parameter": "_parameters", "buffer": "_buffers"}
_WRAPPED = "_orig_mod"
_BOOKKEEPING = {
    *vars(nn.Module()),
    *("_compiled_call_impl", "_is_torch_compile"),
    *("_flat_weights", "_flat_weight_refs"),  # a recurrent layer's shortcuts to its parameters
}


class Hook(NamedTuple):
    """A function that torch calls around a module's `forward`."""

    function: Callable[..., Any]
    before: bool
    with_kwargs: bool


def unwrapped(module: nn.Module) -> Any:
    """The module that `torch.compile` was given, or else this one."""
    return unwrapped(getattr(module, _WRAPPED)) if _WRAPPED in module._modules else module


def is_compiled(module: nn.Module) -> bool:
    """Whether `module.compile()` has made its hooks part of a compiled graph."""
    return module._compiled_call_impl is not None


def table_of(module: nn.Module, kind: str) -> dict[str, Any]:
    """The module's own dictionary of each `module`, `parameter` or `buffer` in it."""
    return getattr(unwrapped(module), TABLES[kind])


def unsaved_buffers(module: nn.Module) -> set[str]:
    """The module's own set of the buffers that its `state_dict` leaves out."""
    return unwrapped(module)._non_persistent_buffers_set


def attributes_of(module: nn.Module) -> dict[str, Any]:
    """All that it holds beside its tables, its hooks and its mode."""
    return {k: v for k, v in vars(unwrapped(module)).items() if k not in _BOOKKEEPING}


def hooks_of(module: nn.Module) -> list[Hook]:
    """Those before `forward` and then those after it, each in the order called."""
    inner = hooks_of(module._modules[_WRAPPED]) if _WRAPPED in module._modules else []  # type: ignore[arg-type]
    before = [
        Hook(function, True, key in module._forward_pre_hooks_with_kwargs)
        for key, function in module._forward_pre_hooks.items()
    ]
    after = [
        Hook(function, False, key in module._forward_hooks_with_kwargs)
        for key, function in module._forward_hooks.items()
    ]
    return [*before, *inner, *after]


def set_hooks(module: nn.Module, hooks: Sequence[Hook]) -> None:
    """Make these its only hooks."""
    for part in dict.fromkeys([unwrapped(module), module]):
        for name in ("_forward_pre_hooks", "_forward_hooks"):
            vars(part).update({name: OrderedDict(), f"{name}_with_kwargs": OrderedDict()})
    for function, before, with_kwargs in hooks:
        register = module.register_forward_pre_hook if before else module.register_forward_hook
        register(function, with_kwargs=with_kwargs)


def joined(path: str, name: str) -> str:
    """The path of `name` inside the part at `path`."""
    return f"{path}.{name}" if path else name


def walk(module: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """Each part once, with its path, from the outermost inwards."""
    parts, seen = [("", module)], {id(unwrapped(module))}
    for path, part in parts:  # which grows
        yield path, part
        for name, child in table_of(part, "module").items():
            if child is not None and id(unwrapped(child)) not in seen:
                seen.add(id(unwrapped(child)))
                parts.append((joined(path, name), child))


def members(module: nn.Module) -> Iterator[tuple[str, Any]]:
    """Each submodule, parameter and buffer, under every path that `walk` passes."""
    for path, part in walk(module):
        for kind in TABLES:
            held = table_of(part, kind).items()
            yield from ((joined(path, name), value) for name, value in held if value is not None)


def identity(value: Any) -> int:
    """`id`, which is the same for a module and its compiled wrapper."""
    return id(unwrapped(value) if isinstance(value, nn.Module) else value)


def places_of(module: nn.Module) -> dict[int, str]:
    """The first path of the module and of each of its `members`, by `identity`."""
    places = {identity(module): ""}
    for path, value in members(module):
        places.setdefault(identity(value), path)
    return places


def member_at(module: nn.Module, path: str) -> Any:
    """The submodule, parameter or buffer at a path."""
    for name in filter(None, path.split(".")):
        module = {k: v for kind in TABLES for k, v in table_of(module, kind).items()}[name]
    return module


def uncompiled_key(key: str) -> str:
    """A key of a `state_dict`, as it would be had nothing been compiled."""
    return key.replace(f"{_WRAPPED}.", "")


def weights_in(module: nn.Module) -> dict[str, Any]:
    """Its `state_dict`, by `uncompiled_key`."""
    return {uncompiled_key(key): values for key, values in module.state_dict().items()}


def put_weights(module: nn.Module, weights: Mapping[str, Any]) -> None:
    """`load_state_dict`, whichever parts of either module were compiled."""
    own = {uncompiled_key(key): key for key in module.state_dict()}
    keys = (own.get(key, key) for key in map(uncompiled_key, weights))
    module.load_state_dict(dict(zip(keys, weights.values(), strict=True)))


def refresh(module: nn.Module) -> None:
    """Bring what torch derives from a module's parameters up to date, after some were replaced."""
    for part in module.modules():
        if isinstance(part, nn.RNNBase):
            part._init_flat_weights()


def parameters_alone(module: nn.Module) -> nn.Module | None:
    """A module that shares this one's parameters by the same names, and holds nothing else."""
    if not has_parameters(module):
        return None
    holder = nn.Module()
    holder._parameters.update(table_of(module, "parameter"))
    for name, child in table_of(module, "module").items():
        holder._modules[name] = None if child is None else parameters_alone(child)
    return holder


def with_changes(module: nn.Module, changes: Mapping[str, Any]) -> Any:
    """A module of the same class and hooks that shares all with this one, but for `changes`."""
    twin = copy.copy(inner := unwrapped(module))
    vars(twin).update({name: dict(getattr(inner, name)) for name in TABLES.values()})
    set_hooks(twin, hooks_of(module))
    for name, value in changes.items():
        setattr(twin, name, value)
    return twin
