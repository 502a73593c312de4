"""A live module as plain values, from which the same module is built again.

A blueprint is a call of the constructor, `{class_path, init_args}`, and the `edits` that turn its
result into the module: whatever was set, replaced, tied or hooked on afterwards, and whatever came
from an argument that the module did not keep. `init_args` is None if no call could be guessed. Load
the module's weights last.
"""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchfasura.core import modules
from torchfasura.core.errors import InputError
from torchfasura.core.plain import is_plain
from torchfasura.serialization._object_format.packing import TAG, Unpackable, packed
from torchfasura.serialization._object_format.rebuilding import (
    Parts,
    apply_edit,
    construct,
    rebuild,
)
from torchfasura.serialization.class_paths import PlainSpec, class_path_of
from torchfasura.serialization.fingerprints import fingerprint
from torchfasura.serialization.user_code import is_foreign_class, package_of

IN_THE_CONSTRUCTOR = (
    "make it in the constructor of a class of your own, from arguments that you keep as attributes "
    "of the same names"
)


def blueprint(module: nn.Module, given: Parts | None = None) -> PlainSpec:
    """What `rebuild` needs, beside the module's `state_dict`.

    Args:
        module: It is not changed.
        given: Copies of some of its submodules, by name, which `rebuild` will be handed too.

    Raises:
        InputError: If the module cannot be built again. It says what to change.
    """
    return _Draft(module, given or {}, ()).finished()


def verified_copy(module: nn.Module, plan: Mapping[str, Any], given: Parts | None = None) -> Any:
    """The module that a blueprint and the weights give back, if that is the very same."""
    twin = rebuild(plan, type(module).__name__, given)
    modules.load_uncompiled_state_dict(twin, modules.uncompiled_state_dict(module))
    if fingerprint(twin) != fingerprint(module):
        raise InputError(
            f"a checkpoint would not give {_first_difference(module, twin)} back the same. If its "
            f"class was defined again, make the object again too. Otherwise {IN_THE_CONSTRUCTOR}"
        )
    return twin


class _Draft:
    """Builds a twin, and notes each edit that brings it nearer to the module."""

    def __init__(self, module: nn.Module, given: Parts, enclosing: tuple[int, ...]) -> None:
        if modules.object_id(module) in enclosing:
            raise Unpackable("a module that it is part of")
        self.module, self.given = module, given
        self.enclosing = (*enclosing, modules.object_id(module))
        self.places, self.edits = modules.paths_by_id(module), list[list[Any]]()
        self.call, self.twin = self._construct(module, given)

    def finished(self) -> PlainSpec:
        claimed = {modules.object_id(self.twin)}
        for path, part in modules.walk_modules(self.module):
            for kind in modules.REGISTRIES:
                self._match_table(path, part, kind, claimed)
        twin_places = modules.paths_by_id(self.twin)
        for path, part in modules.walk_modules(self.module):
            self._match_attributes(path, part, twin_places)
        return PlainSpec(self.call, edits=self.edits)

    def _construct(self, module: nn.Module, given: Parts) -> tuple[dict[str, Any], nn.Module]:
        """The first guess that the constructor takes, or else an empty object of the class."""
        kind = type(modules.uncompiled(module))
        if kind.__name__.startswith("Parametrized") or isinstance(module, torch.jit.ScriptModule):
            raise InputError(
                f"a checkpoint cannot hold a {kind.__name__} that was made from another module: "
                f"{IN_THE_CONSTRUCTOR}"
            )
        for arguments in self._guesses(modules.uncompiled(module), given):
            with suppress(Exception):  # a constructor can refuse a wrong guess in any way
                call = {"class_path": class_path_of(kind), "init_args": arguments}
                return call, construct(call, given)
        empty = {"class_path": class_path_of(kind), "init_args": None}
        return empty, construct(empty, given)

    def _guesses(self, module: nn.Module, given: Parts) -> Iterator[dict[str, Any]]:
        """Each argument is taken from the attribute of its name."""
        if package_of(type(module)) == "torch":  # whose attributes often mean something else
            return
        parameters, arguments = modules.constructor_parameters(type(module)), {}
        for name, parameter in parameters.items():
            value = vars(module).get(name, getattr(module, name, parameter.default))
            required = parameter.default is parameter.empty
            # Our own defaults may improve, and a user's may be edited by mistake.
            default = is_plain(value) and is_plain(parameter.default) and value == parameter.default
            if name in given:
                arguments[name] = {TAG: "given", "name": name}
            elif value is parameter.empty or (default and not is_foreign_class(type(module))):
                continue
            elif required or not isinstance(value, nn.Module | nn.Parameter):
                with suppress(InputError):
                    arguments[name] = packed(value, self._apart)
        yield arguments
        own = inspect.signature(type(module).__init__).parameters
        yield {name: value for name, value in arguments.items() if name in own}
        yield {
            k: v for k, v in arguments.items() if parameters[k].default is inspect.Parameter.empty
        }

    def _match_table(self, path: str, part: nn.Module, kind: str, claimed: set[int]) -> None:
        twin = modules.member_at(self.twin, path)
        wanted, held = modules.registry_of(part, kind), modules.registry_of(twin, kind)
        for name, value in wanted.items():
            here, old = modules.join_path(path, name), held.get(name)
            unsaved = name in modules.unsaved_buffers(part)
            change = "unsaved buffer" if unsaved else kind
            if value is None:
                if name not in held or old is not None:
                    self._edit(path, change, name, None)
            elif (first := self.places[modules.object_id(value)]) != here:
                if modules.object_id(old) != modules.object_id(modules.member_at(self.twin, first)):
                    self._edit(path, change, name, {TAG: "member", "path": first})
            elif here in self.given:
                if old is not self.given[here]:
                    self._edit(path, change, name, {TAG: "given", "name": name})
            elif (
                modules.object_id(old) in claimed
                or unsaved != (name in modules.unsaved_buffers(twin))
                or not _fits(old, value, unsaved, part)
            ):
                new = {TAG: "new", **self._construct(value, {})[0]} if kind == "module" else None
                self._edit(path, change, name, new or packed(value))
            claimed.add(modules.object_id(held[name]))
        if list(held) != list(wanted):
            self._edit(path, "order", kind, list(wanted))

    def _match_attributes(self, path: str, part: nn.Module, twin_places: dict[int, str]) -> None:
        def same(wanted: Any, held: Any) -> bool:
            return fingerprint(wanted, self.places) == fingerprint(held, twin_places)

        twin, kind = modules.member_at(self.twin, path), type(modules.uncompiled(part))
        wanted, held = modules.own_attributes(part), modules.own_attributes(twin)
        for name, value in wanted.items():
            # A user's constructor may read its numbers from a file, which will not travel along.
            is_data = is_foreign_class(kind) and (
                is_plain(value) or isinstance(value, Tensor | np.ndarray)
            )
            if is_data or name not in held or not same(value, held[name]):
                self._edit(path, "attribute", name, self._packed(value, f"{kind.__name__}.{name}"))
        for name in sorted(held.keys() - wanted.keys()):
            self._edit(path, "delete", name, None)
        hooks, held_hooks = ([*map(tuple, modules.forward_hooks(each))] for each in (part, twin))
        if not same(hooks, held_hooks):
            self._edit(path, "hooks", "", self._packed(hooks, f"a hook of {kind.__name__}"))

    def _packed(self, value: Any, what: str) -> Any:
        def special(item: Any) -> Any:
            path = self.places.get(modules.object_id(item))
            return self._apart(item) if path is None else {TAG: "member", "path": path}

        try:
            return packed(value, special)
        except Unpackable as error:
            raise InputError(
                f"{what} holds {error}, which a checkpoint cannot. Remove it before saving, put a "
                f"function from the top level of your file in its place, or {IN_THE_CONSTRUCTOR}"
            ) from None

    def _apart(self, value: Any) -> Any:
        """A module that is not among the submodules, with its own weights."""
        if not isinstance(value, nn.Module):
            return None
        plan = dict(_Draft(value, {}, self.enclosing).finished())
        weights = packed(modules.uncompiled_state_dict(value))
        return {TAG: "module", "plan": plan, "weights": weights, "training": value.training}

    def _edit(self, *edit: Any) -> None:
        self.edits.append(list(edit))
        apply_edit(self.twin, edit, self.given)


def _fits(held: Any, wanted: Any, unsaved: bool, owner: nn.Module) -> bool:
    """Whether what a constructor made can stay, to be edited or to be given its weights."""
    if held is None:
        return False
    if isinstance(wanted, nn.Module):
        kinds = [type(modules.uncompiled(each)) for each in (held, wanted)]
        return kinds[0] is kinds[1] or fingerprint(kinds[0]) == fingerprint(kinds[1])
    if nn.parameter.is_lazy(wanted):
        raise InputError(f"{type(owner).__name__} has no weights yet: run it on one frame first")
    if nn.parameter.is_lazy(held) or (held.shape, held.dtype) != (wanted.shape, wanted.dtype):
        return False
    is_table = not (wanted.is_floating_point() or wanted.is_complex())
    may_stay = is_table or not is_foreign_class(type(modules.uncompiled(owner)))
    return not unsaved or (may_stay and torch.equal(held.cpu(), wanted.cpu()))


def _first_difference(module: nn.Module, twin: nn.Module) -> str:
    """The class of the innermost part that differs."""
    pairs = list(zip(modules.walk_modules(module), modules.walk_modules(twin), strict=False))
    differing = (a for (_, a), (_, b) in reversed(pairs) if fingerprint(a) != fingerprint(b))
    return type(modules.uncompiled(next(differing, module))).__name__
