"""Describing a live module in plain values, from which the same module can be built again.

That description is a *blueprint*. It has a call of the constructor, `{class_path, init_args}`, and
the `edits` that turn the call's result into the module: whatever was set, replaced, tied or hooked
on afterwards, and whatever came from an argument that the module did not keep. `init_args` is None
if no call could be guessed. The weights are not part of a blueprint, and are loaded last.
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
from torchfasura.serialization._object_format.packing import TAG, Unpackable, pack_value
from torchfasura.serialization._object_format.rebuilding import (
    Parts,
    apply_edit,
    call_constructor,
    rebuild,
)
from torchfasura.serialization.class_paths import PlainSpec, class_path_of
from torchfasura.serialization.fingerprints import fingerprint
from torchfasura.serialization.user_code import is_foreign_class, package_of

CONSTRUCTOR_ADVICE = (
    "make it in the constructor of a class of your own, from arguments that you keep as attributes "
    "of the same names"
)
"""The end of the errors for something that a blueprint cannot describe."""


def blueprint(module: nn.Module, given: Parts | None = None) -> PlainSpec:
    """Return a module's blueprint: all that `rebuild` needs, beside the module's `state_dict`.

    Args:
        module: The module, which is not changed.
        given: Copies of some of its submodules, by name, which `rebuild` will be handed too.

    Raises:
        InputError: If the module cannot be built again. It says what to change.
    """
    return _BlueprintWriter(module, given or {}, ()).write()


def verified_copy(module: nn.Module, plan: Mapping[str, Any], given: Parts | None = None) -> Any:
    """Rebuild `module` from its blueprint `plan` and its weights, and return the copy.

    Raises:
        InputError: If the copy's fingerprint differs from the module's.
    """
    replica = rebuild(plan, type(module).__name__, given)
    modules.load_uncompiled_state_dict(replica, modules.uncompiled_state_dict(module))
    if fingerprint(replica) != fingerprint(module):
        raise InputError(
            f"a checkpoint would not give {_differing_class_name(module, replica)} back the same. "
            "If its class was defined again, make the object again too. Otherwise "
            f"{CONSTRUCTOR_ADVICE}"
        )
    return replica


class _BlueprintWriter:
    """Writes a module's blueprint, by building a replica and editing that to match the module.

    Args:
        module: The module to describe.
        given: Submodules, by name, that the blueprint refers to and does not describe.
        enclosing_ids: The ids of the modules whose blueprints contain this one, to detect cycles.
    """

    def __init__(self, module: nn.Module, given: Parts, enclosing_ids: tuple[int, ...]) -> None:
        if modules.object_id(module) in enclosing_ids:
            raise Unpackable("a module that it is part of")
        self.module = module
        self.given = given
        self.enclosing_ids = (*enclosing_ids, modules.object_id(module))
        self.paths = modules.paths_by_id(module)
        self.edits: list[list[Any]] = []
        self.call, self.replica = self._guess_constructor_call(module, given)

    def write(self) -> PlainSpec:
        """Match the replica's members and then its attributes, and return the blueprint."""
        used_ids = {modules.object_id(self.replica)}
        for path, part in modules.walk_modules(self.module):
            for registry in modules.REGISTRIES:
                self._match_registry(path, part, registry, used_ids)
        replica_paths = modules.paths_by_id(self.replica)
        for path, part in modules.walk_modules(self.module):
            self._match_attributes(path, part, replica_paths)
        return PlainSpec(self.call, edits=self.edits)

    def _guess_constructor_call(
        self, module: nn.Module, given: Parts
    ) -> tuple[dict[str, Any], nn.Module]:
        """Return `{class_path, init_args}` for a module, and the new object that this call builds.

        The call has the first guess at the arguments that the constructor accepts. If it accepts
        none, `init_args` is None and the object is an empty module of the class.
        """
        kind = type(modules.uncompiled(module))
        if kind.__name__.startswith("Parametrized") or isinstance(module, torch.jit.ScriptModule):
            raise InputError(
                f"a checkpoint cannot hold a {kind.__name__} that was made from another module: "
                f"{CONSTRUCTOR_ADVICE}"
            )
        for arguments in self._guess_arguments(modules.uncompiled(module), given):
            with suppress(Exception):  # A constructor can refuse a wrong guess in any way.
                call = {"class_path": class_path_of(kind), "init_args": arguments}
                return call, call_constructor(call, given)
        empty = {"class_path": class_path_of(kind), "init_args": None}
        return empty, call_constructor(empty, given)

    def _guess_arguments(self, module: nn.Module, given: Parts) -> Iterator[dict[str, Any]]:
        """Yield guesses at a module's packed constructor arguments, from the most to the fewest.

        Each argument is taken from the attribute of the same name. The guesses are all arguments,
        those of the class's own `__init__`, and the required ones.
        """
        # The attributes of torch's own classes often mean something else than their arguments.
        if package_of(type(module)) == "torch":
            return
        parameters = modules.constructor_parameters(type(module))
        arguments = {}
        for name, parameter in parameters.items():
            default = parameter.default
            value = vars(module).get(name, getattr(module, name, default))
            is_required = default is parameter.empty
            is_default = is_plain(value) and is_plain(default) and value == default
            if name in given:
                arguments[name] = {TAG: "given", "name": name}
            elif value is parameter.empty or (is_default and not is_foreign_class(type(module))):
                # Our own defaults may improve. A caller's are saved, as they may change by mistake.
                continue
            elif is_required or not isinstance(value, nn.Module | nn.Parameter):
                with suppress(InputError):
                    arguments[name] = pack_value(value, self._pack_outside_module)
        yield arguments
        own_parameters = inspect.signature(type(module).__init__).parameters
        yield {name: value for name, value in arguments.items() if name in own_parameters}
        yield {
            name: value
            for name, value in arguments.items()
            if parameters[name].default is inspect.Parameter.empty
        }

    def _match_registry(
        self, path: str, part: nn.Module, registry: str, used_ids: set[int]
    ) -> None:
        """Give the replica's part at `path` the submodules, parameters or buffers of `part`.

        Args:
            path: Where `part` is in the module.
            part: The module, or one of its submodules.
            registry: Which members to match: "module", "parameter" or "buffer".
            used_ids: The ids of the replica's members that stand for a member of the module
                already, and so cannot stand for another. This method adds to them.
        """
        replica = modules.member_at(self.replica, path)
        wanted = modules.registry_of(part, registry)
        present = modules.registry_of(replica, registry)
        for name, value in wanted.items():
            member_path = modules.join_path(path, name)
            old = present.get(name)
            is_unsaved = name in modules.unsaved_buffers(part)
            change = "unsaved buffer" if is_unsaved else registry
            first_path = None if value is None else self.paths[modules.object_id(value)]
            if first_path is None:
                if name not in present or old is not None:
                    self._add_edit(path, change, name, None)
            elif first_path != member_path:  # The member is tied to an earlier one.
                tied = modules.member_at(self.replica, first_path)
                if modules.object_id(old) != modules.object_id(tied):
                    self._add_edit(path, change, name, {TAG: "member", "path": first_path})
            elif member_path in self.given:
                if old is not self.given[member_path]:
                    self._add_edit(path, change, name, {TAG: "given", "name": name})
            elif (
                modules.object_id(old) in used_ids
                or is_unsaved != (name in modules.unsaved_buffers(replica))
                or not _can_keep_member(old, value, is_unsaved, part)
            ):
                if registry == "module":
                    form = {TAG: "new", **self._guess_constructor_call(value, {})[0]}
                else:
                    form = pack_value(value)
                self._add_edit(path, change, name, form)
            used_ids.add(modules.object_id(present[name]))
        if list(present) != list(wanted):
            self._add_edit(path, "order", registry, list(wanted))

    def _match_attributes(self, path: str, part: nn.Module, replica_paths: dict[int, str]) -> None:
        """Give the replica's part at `path` the other attributes and the forward hooks of `part`.

        `replica_paths` has the path of each member of the replica, by its id.
        """

        def are_equal(original: Any, replicated: Any) -> bool:
            """Compare by fingerprint, in which a member of either module counts by its path."""
            return fingerprint(original, self.paths) == fingerprint(replicated, replica_paths)

        replica = modules.member_at(self.replica, path)
        kind = type(modules.uncompiled(part))
        wanted = modules.own_attributes(part)
        present = modules.own_attributes(replica)
        for name, value in wanted.items():
            # A caller's constructor may read its numbers from a file that is missing elsewhere.
            is_data = is_foreign_class(kind) and (
                is_plain(value) or isinstance(value, Tensor | np.ndarray)
            )
            if is_data or name not in present or not are_equal(value, present[name]):
                form = self._pack_attribute(value, f"{kind.__name__}.{name}")
                self._add_edit(path, "attribute", name, form)
        for name in sorted(present.keys() - wanted.keys()):
            self._add_edit(path, "delete", name, None)
        hooks = [tuple(hook) for hook in modules.forward_hooks(part)]
        replica_hooks = [tuple(hook) for hook in modules.forward_hooks(replica)]
        if not are_equal(hooks, replica_hooks):
            form = self._pack_attribute(hooks, f"a hook of {kind.__name__}")
            self._add_edit(path, "hooks", "", form)

    def _pack_attribute(self, value: Any, label: str) -> Any:
        """Pack a value that may refer to the module's members. `label` names it in an error."""

        def pack_reference(item: Any) -> Any:
            """Pack a member by its path and any other module whole. All else gives None."""
            path = self.paths.get(modules.object_id(item))
            return (
                self._pack_outside_module(item) if path is None else {TAG: "member", "path": path}
            )

        try:
            return pack_value(value, pack_reference)
        except Unpackable as error:
            raise InputError(
                f"{label} holds {error}, which a checkpoint cannot. Remove it before saving, put a "
                f"function from the top level of your file in its place, or {CONSTRUCTOR_ADVICE}"
            ) from None

    def _pack_outside_module(self, value: Any) -> Any:
        """Pack a module that is not among the submodules, with its blueprint, weights and mode.

        Any value that is not a module gives None.
        """
        if not isinstance(value, nn.Module):
            return None
        plan = dict(_BlueprintWriter(value, {}, self.enclosing_ids).write())
        weights = pack_value(modules.uncompiled_state_dict(value))
        return {TAG: "module", "plan": plan, "weights": weights, "training": value.training}

    def _add_edit(self, *edit: Any) -> None:
        """Record the edit `(path, change, name, packed value)`, and apply it to the replica."""
        self.edits.append(list(edit))
        apply_edit(self.replica, edit, self.given)


def _can_keep_member(present: Any, wanted: Any, is_unsaved: bool, owner: nn.Module) -> bool:
    """Whether the replica's submodule or tensor `present` can stand for the module's `wanted`.

    A submodule must have the same class, and a tensor the same shape and dtype. A buffer of `owner`
    that `is_unsaved` gets no values from the `state_dict`, so it must be equal already. Even then a
    floating-point one in a caller's class is replaced, so that the checkpoint holds its values.
    """
    if present is None:
        return False
    if isinstance(wanted, nn.Module):
        kinds = [type(modules.uncompiled(member)) for member in (present, wanted)]
        return kinds[0] is kinds[1] or fingerprint(kinds[0]) == fingerprint(kinds[1])
    if nn.parameter.is_lazy(wanted):
        raise InputError(f"{type(owner).__name__} has no weights yet: run it on one frame first")
    if nn.parameter.is_lazy(present) or (present.shape, present.dtype) != (
        wanted.shape,
        wanted.dtype,
    ):
        return False
    is_integer = not (wanted.is_floating_point() or wanted.is_complex())
    may_stay = is_integer or not is_foreign_class(type(modules.uncompiled(owner)))
    return not is_unsaved or (may_stay and torch.equal(present.cpu(), wanted.cpu()))


def _differing_class_name(module: nn.Module, replica: nn.Module) -> str:
    """Return the class name of the innermost part of `module` that differs from the replica's."""
    pairs = list(zip(modules.walk_modules(module), modules.walk_modules(replica), strict=False))
    differing = (
        part
        for (_, part), (_, replica_part) in reversed(pairs)
        if fingerprint(part) != fingerprint(replica_part)
    )
    return type(modules.uncompiled(next(differing, module))).__name__
