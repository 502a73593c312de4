"""What an `nn.Module` is made of. No other file knows how torch keeps it.

`torch.compile` changes no result, so everything here looks through its wrappers.
"""

import copy
import inspect
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchfasura.core.tensors import has_parameters

REGISTRIES = {"module": "_modules", "parameter": "_parameters", "buffer": "_buffers"}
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


def uncompiled(module: nn.Module) -> Any:
    """The module that `torch.compile` was given, or else this one."""
    return uncompiled(getattr(module, _WRAPPED)) if _WRAPPED in module._modules else module


def is_compiled(module: nn.Module) -> bool:
    """Whether `module.compile()` has made its hooks part of a compiled graph."""
    return module._compiled_call_impl is not None


def registry_of(module: nn.Module, kind: str) -> dict[str, Any]:
    """The module's own dictionary of each `module`, `parameter` or `buffer` in it."""
    return getattr(uncompiled(module), REGISTRIES[kind])


def unsaved_buffers(module: nn.Module) -> set[str]:
    """The module's own set of the buffers that its `state_dict` leaves out."""
    return uncompiled(module)._non_persistent_buffers_set


def own_attributes(module: nn.Module) -> dict[str, Any]:
    """All that it holds beside its tables, its hooks and its mode."""
    return {k: v for k, v in vars(uncompiled(module)).items() if k not in _BOOKKEEPING}


def forward_hooks(module: nn.Module) -> list[Hook]:
    """Those before `forward` and then those after it, each in the order called."""
    inner = forward_hooks(module._modules[_WRAPPED]) if _WRAPPED in module._modules else []  # type: ignore[arg-type]
    before = [
        Hook(function, True, key in module._forward_pre_hooks_with_kwargs)
        for key, function in module._forward_pre_hooks.items()
    ]
    after = [
        Hook(function, False, key in module._forward_hooks_with_kwargs)
        for key, function in module._forward_hooks.items()
    ]
    return [*before, *inner, *after]


def set_forward_hooks(module: nn.Module, hooks: Sequence[Hook]) -> None:
    """Make these its only hooks."""
    for part in dict.fromkeys([uncompiled(module), module]):
        for name in ("_forward_pre_hooks", "_forward_hooks"):
            vars(part).update({name: OrderedDict(), f"{name}_with_kwargs": OrderedDict()})
    for function, before, with_kwargs in hooks:
        register = module.register_forward_pre_hook if before else module.register_forward_hook
        register(function, with_kwargs=with_kwargs)


def join_path(path: str, name: str) -> str:
    """The path of `name` inside the part at `path`."""
    return f"{path}.{name}" if path else name


def walk_modules(module: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """Each part once, with its path, from the outermost inwards."""
    parts, seen = [("", module)], {id(uncompiled(module))}
    for path, part in parts:  # which grows
        yield path, part
        for name, child in registry_of(part, "module").items():
            if child is not None and id(uncompiled(child)) not in seen:
                seen.add(id(uncompiled(child)))
                parts.append((join_path(path, name), child))


def walk_members(module: nn.Module) -> Iterator[tuple[str, Any]]:
    """Each submodule, parameter and buffer, under every path that `walk_modules` passes."""
    for path, part in walk_modules(module):
        for kind in REGISTRIES:
            held = registry_of(part, kind).items()
            yield from ((join_path(path, name), value) for name, value in held if value is not None)


def object_id(value: Any) -> int:
    """`id`, which is the same for a module and its compiled wrapper."""
    return id(uncompiled(value) if isinstance(value, nn.Module) else value)


def paths_by_id(module: nn.Module) -> dict[int, str]:
    """The first path of the module and of each of its `walk_members`, by `object_id`."""
    places = {object_id(module): ""}
    for path, value in walk_members(module):
        places.setdefault(object_id(value), path)
    return places


def member_at(module: nn.Module, path: str) -> Any:
    """The submodule, parameter or buffer at a path."""
    for name in filter(None, path.split(".")):
        module = {k: v for kind in REGISTRIES for k, v in registry_of(module, kind).items()}[name]
    return module


def uncompiled_key(key: str) -> str:
    """A key of a `state_dict`, as it would be had nothing been compiled."""
    return key.replace(f"{_WRAPPED}.", "")


def uncompiled_state_dict(module: nn.Module) -> dict[str, Any]:
    """Its `state_dict`, by `uncompiled_key`."""
    return {uncompiled_key(key): values for key, values in module.state_dict().items()}


def load_uncompiled_state_dict(module: nn.Module, weights: Mapping[str, Any]) -> None:
    """`load_state_dict`, whichever parts of either module were compiled."""
    own = {uncompiled_key(key): key for key in module.state_dict()}
    keys = (own.get(key, key) for key in map(uncompiled_key, weights))
    module.load_state_dict(dict(zip(keys, weights.values(), strict=True)))


def refresh_recurrent_layers(module: nn.Module) -> None:
    """Bring what torch derives from a module's parameters up to date, after some were replaced."""
    for part in module.modules():
        if isinstance(part, nn.RNNBase):
            part._init_flat_weights()


def share_parameters(module: nn.Module) -> nn.Module | None:
    """A module that shares this one's parameters by the same names, and holds nothing else."""
    if not has_parameters(module):
        return None
    holder = nn.Module()
    holder._parameters.update(registry_of(module, "parameter"))
    for name, child in registry_of(module, "module").items():
        holder._modules[name] = None if child is None else share_parameters(child)
    return holder


def copy_with_changes(module: nn.Module, changes: Mapping[str, Any]) -> Any:
    """A module of the same class and hooks that shares all with this one, but for `changes`."""
    twin = copy.copy(inner := uncompiled(module))
    vars(twin).update({name: dict(getattr(inner, name)) for name in REGISTRIES.values()})
    set_forward_hooks(twin, forward_hooks(module))
    for name, value in changes.items():
        setattr(twin, name, value)
    return twin


def constructor_parameters(kind: type) -> dict[str, inspect.Parameter]:
    """The parameters of a class's constructor, and of the bases to which it passes `**kwargs`."""
    found: dict[str, inspect.Parameter] = {}
    for base in kind.__mro__:
        if "__init__" not in vars(base) or base.__module__.partition(".")[0] == "torch":
            continue
        _, *parameters = inspect.signature(vars(base)["__init__"]).parameters.values()
        fixed = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        found = {p.name: p for p in fixed} | found
        if len(fixed) == len(parameters):
            break
    return found


def format_arguments(module: nn.Module) -> str:
    """`name=value, …` for the constructor's arguments that a module keeps under their own names.

    A class sets `extra_repr = format_arguments`. Submodules are left out, as `repr` lists them.
    """
    names = (name for name in constructor_parameters(type(module)) if hasattr(module, name))
    values = {name: getattr(module, name) for name in names if name not in module._modules}
    return ", ".join(
        f"{name}={f'Tensor{list(value.shape)}' if isinstance(value, Tensor) else repr(value)}"
        for name, value in values.items()
    )


def mark_as_observer(hook: Callable[..., None]) -> Callable[..., None]:
    """Mark a forward hook that neither reads nor changes its module's arguments, and return it."""
    vars(hook)["is_observer"] = True
    return hook
