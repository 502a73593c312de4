"""Access to an `nn.Module`'s members, hooks and attributes, which torch keeps in private fields.

No other file uses those fields. `torch.compile` changes no result, so every function here looks
through its wrappers. A path is a dotted name, such as `refiner.layers.0`.
"""

import copy
import inspect
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.nn.utils import prune

from torchfasura.core.tensors import has_parameters

# For each kind of member, the attribute in which `nn.Module` keeps the members of that kind.
REGISTRIES = {"module": "_modules", "parameter": "_parameters", "buffer": "_buffers"}
# The name under which the wrapper from `torch.compile` holds the original module.
_COMPILED_CHILD = "_orig_mod"
# The attributes that torch sets on a module for its own purposes.
_TORCH_ATTRIBUTES = {
    *vars(nn.Module()),
    *("_compiled_call_impl", "_is_torch_compile"),
    *("_flat_weights", "_flat_weight_refs"),  # These are a recurrent layer's parameters again.
}


class Hook(NamedTuple):
    """A function that torch calls before or after a module's `forward`.

    Attributes:
        function: The hook itself.
        before: True for a pre-hook, and False for a hook that runs after `forward`.
        with_kwargs: Whether torch also passes it the call's keyword arguments.
    """

    function: Callable[..., Any]
    before: bool
    with_kwargs: bool


def uncompiled(module: nn.Module) -> Any:
    """Return the original module inside a `torch.compile` wrapper, or else the module itself."""
    return (
        uncompiled(getattr(module, _COMPILED_CHILD))
        if _COMPILED_CHILD in module._modules
        else module
    )


def is_compiled(module: nn.Module) -> bool:
    """Return True if `module.compile()` was called, which compiles the module's hooks too."""
    return module._compiled_call_impl is not None


def registry_of(module: nn.Module, kind: str) -> dict[str, Any]:
    """Return the live dictionary of a module's direct members of one kind, by name.

    `kind` is "module", "parameter" or "buffer". A change to the dictionary changes the module.
    """
    return getattr(uncompiled(module), REGISTRIES[kind])


def unsaved_buffers(module: nn.Module) -> set[str]:
    """Return the live set of the names of a module's buffers that its `state_dict` leaves out."""
    return uncompiled(module)._non_persistent_buffers_set


def own_attributes(module: nn.Module) -> dict[str, Any]:
    """Return a module's ordinary attributes, without its members, its hooks and its mode."""
    return {k: v for k, v in vars(uncompiled(module)).items() if k not in _TORCH_ATTRIBUTES}


def forward_hooks(module: nn.Module) -> list[Hook]:
    """Return a module's pre-hooks and then its forward hooks, in the order that they run."""
    original = module._modules.get(_COMPILED_CHILD)
    inner = [] if original is None else forward_hooks(original)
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
    """Replace all of a module's pre-hooks and forward hooks by `hooks`."""
    for submodule in dict.fromkeys([uncompiled(module), module]):
        for name in ("_forward_pre_hooks", "_forward_hooks"):
            vars(submodule).update({name: OrderedDict(), f"{name}_with_kwargs": OrderedDict()})
    for function, before, with_kwargs in hooks:
        register = module.register_forward_pre_hook if before else module.register_forward_hook
        register(function, with_kwargs=with_kwargs)


def join_path(path: str, name: str) -> str:
    """Return the dotted path of the member `name` of the submodule at `path`."""
    return f"{path}.{name}" if path else name


def walk_modules(module: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """Yield the path and the object of a module and of each submodule, once and breadth first."""
    queue = [("", module)]
    seen = {id(uncompiled(module))}
    for path, submodule in queue:  # The list grows during the loop.
        yield path, submodule
        for name, child in registry_of(submodule, "module").items():
            if child is not None and id(uncompiled(child)) not in seen:
                seen.add(id(uncompiled(child)))
                queue.append((join_path(path, name), child))


def walk_members(module: nn.Module) -> Iterator[tuple[str, Any]]:
    """Yield the path and the value of every submodule, parameter and buffer, at any depth.

    A member that several submodules share is yielded under each of them.
    """
    for path, submodule in walk_modules(module):
        for kind in REGISTRIES:
            members = registry_of(submodule, kind).items()
            yield from (
                (join_path(path, name), value) for name, value in members if value is not None
            )


def object_id(value: Any) -> int:
    """Return `id(value)`, with a compiled wrapper taking the id of its original module."""
    return id(uncompiled(value) if isinstance(value, nn.Module) else value)


def paths_by_id(module: nn.Module) -> dict[int, str]:
    """Map the `object_id` of a module, and of every member at any depth, to its first path."""
    paths = {object_id(module): ""}
    for path, value in walk_members(module):
        paths.setdefault(object_id(value), path)
    return paths


def member_at(module: nn.Module, path: str) -> Any:
    """Return the submodule, parameter or buffer at a dotted path. The empty path is the module."""
    for name in filter(None, path.split(".")):
        members = {k: v for kind in REGISTRIES for k, v in registry_of(module, kind).items()}
        module = members[name]
    return module


def uncompiled_key(key: str) -> str:
    """Return a `state_dict` key without the prefixes that `torch.compile` adds."""
    return key.replace(f"{_COMPILED_CHILD}.", "")


def uncompiled_state_dict(module: nn.Module) -> dict[str, Any]:
    """Return a module's `state_dict`, with the keys that it would have if nothing were compiled."""
    return {uncompiled_key(key): values for key, values in module.state_dict().items()}


def load_uncompiled_state_dict(module: nn.Module, weights: Mapping[str, Any]) -> None:
    """Load a `state_dict`, whichever parts of this module or of the saved one were compiled."""
    key_by_plain_key = {uncompiled_key(key): key for key in module.state_dict()}
    keys = (key_by_plain_key.get(key, key) for key in map(uncompiled_key, weights))
    module.load_state_dict(dict(zip(keys, weights.values(), strict=True)))


def refresh_recurrent_layers(module: nn.Module) -> None:
    """Renew each recurrent layer's cached list of its weights, after parameters were replaced."""
    for submodule in module.modules():
        if isinstance(submodule, nn.RNNBase):
            submodule._init_flat_weights()


def share_parameters(module: nn.Module) -> nn.Module | None:
    """Return a bare module that shares a module's parameters under the same names.

    It has no buffers and no `forward`. The result is None if there are no parameters.
    """
    if not has_parameters(module):
        return None
    holder = nn.Module()
    holder._parameters.update(registry_of(module, "parameter"))
    for name, child in registry_of(module, "module").items():
        holder._modules[name] = None if child is None else share_parameters(child)
    return holder


def copy_with_changes(module: nn.Module, changes: Mapping[str, Any]) -> Any:
    """Return a shallow copy of a module, with the attributes in `changes` replaced.

    The copy has the same class and hooks, and shares all other members with the original.
    """
    original = uncompiled(module)
    duplicate = copy.copy(original)
    vars(duplicate).update({name: dict(getattr(original, name)) for name in REGISTRIES.values()})
    set_forward_hooks(duplicate, forward_hooks(module))
    for name, value in changes.items():
        setattr(duplicate, name, value)
    return duplicate


def constructor_parameters(kind: type) -> dict[str, inspect.Parameter]:
    """Return the named parameters of a class's constructor, by name.

    If the constructor takes `*args` or `**kwargs`, the parameters of its bases are included.
    """
    by_name: dict[str, inspect.Parameter] = {}
    for base in kind.__mro__:
        if "__init__" not in vars(base) or base.__module__.partition(".")[0] == "torch":
            continue
        _, *parameters = inspect.signature(vars(base)["__init__"]).parameters.values()
        named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        by_name = {p.name: p for p in named} | by_name
        if len(named) == len(parameters):
            break
    return by_name


def format_arguments(module: nn.Module) -> str:
    """Return `name=value, …` for each constructor argument that is also a module's attribute.

    A class sets `extra_repr = format_arguments`. Submodules are left out, as `repr` lists them.
    """
    names = (name for name in constructor_parameters(type(module)) if hasattr(module, name))
    values = {name: getattr(module, name) for name in names if name not in module._modules}
    return ", ".join(f"{name}={_short_repr(value)}" for name, value in values.items())


def _short_repr(value: Any) -> str:
    """Return `repr(value)`, but only the shape of a tensor."""
    return f"Tensor{list(value.shape)}" if isinstance(value, Tensor) else repr(value)


def mark_as_observer(hook: Callable[..., None]) -> Callable[..., None]:
    """Mark a forward hook that neither reads nor changes its module's arguments, and return it."""
    vars(hook)["is_observer"] = True
    return hook


def without_pruning_hooks(module: nn.Module) -> Any:
    """A copy of a pruned module in which the pruned weights are plain zeros, or else the module."""
    if not prune.is_pruned(module):
        return module
    # A pruned weight is computed from a parameter and a mask, and `deepcopy` refuses its graph.
    attributes = (value for part in module.modules() for value in vars(part).values())
    detached = {id(value): value.detach() for value in attributes if isinstance(value, Tensor)}
    twin = copy.deepcopy(module, detached)
    for part in twin.modules():
        for hook in forward_hooks(part):
            if isinstance(hook.function, prune.BasePruningMethod):
                prune.remove(part, hook.function._tensor_name)
    return twin
