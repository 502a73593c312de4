"""Building a module from its blueprint, which may come from an untrusted file."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from torchfasura.core import modules
from torchfasura.core.errors import InputError
from torchfasura.core.seeding import seed_global_generators
from torchfasura.serialization._object_format.packing import TAG, unpack_value
from torchfasura.serialization.class_paths import (
    build_module,
    check_untrusted_spec,
    import_stored_class,
)

Parts = Mapping[str, nn.Module]
"""Ready-made submodules by name, which a blueprint refers to and does not describe."""


def rebuild(plan: Mapping[str, Any], source: object, given: Parts | None = None) -> nn.Module:
    """Build the module that a blueprint describes. The caller must load its weights next.

    Args:
        plan: The blueprint, or only `{class_path, init_args}`.
        source: Where the blueprint came from, for error messages.
        given: The submodules that the blueprint refers to by name.
    """
    if "edits" not in plan:  # This is a plain constructor call, as a config gives it.
        with seed_global_generators():
            return build_module(check_untrusted_spec(plan, source))
    try:
        module = call_constructor(plan, given or {})
        for edit in plan["edits"]:
            apply_edit(module, edit, given or {})
    except (AttributeError, KeyError, TypeError) as error:
        raise InputError(
            f"{source} does not fit {plan.get('class_path')} as that is now ({error!r}): go back "
            "to the code that saved it, or give the stage as {class_path, init_args, weights}"
        ) from None
    modules.refresh_recurrent_layers(module)
    return module


def call_constructor(call: Mapping[str, Any], given: Parts) -> nn.Module:
    """Build the module of a blueprint's `{class_path, init_args}`, before any edits.

    If `init_args` is None, the result is an empty module of the class.
    """
    kind = import_stored_class(call["class_path"])
    if call["init_args"] is None:
        module = object.__new__(kind)
        nn.Module.__init__(module)
        return module
    with seed_global_generators():
        return kind(**_unpack_with_modules(call["init_args"], nn.Module(), given))


def apply_edit(module: nn.Module, edit: Sequence[Any], given: Parts) -> None:
    """Apply a blueprint's edit `(path, change, name, packed value)` to the submodule at `path`.

    The change sets or deletes an attribute, replaces the hooks, reorders a registry and drops what
    is not listed, or else sets a submodule, a parameter or a buffer.
    """
    path, change, name, form = edit
    part = modules.member_at(module, path)
    value = _unpack_with_modules(form, module, given)
    if change == "attribute":
        vars(modules.uncompiled(part))[name] = value
    elif change == "delete":
        vars(modules.uncompiled(part)).pop(name, None)
    elif change == "hooks":
        modules.set_forward_hooks(part, [modules.Hook(*hook) for hook in value])
    elif change == "order":
        registry = modules.registry_of(part, name)
        reordered = {key: registry[key] for key in value}
        registry.clear()
        registry.update(reordered)
    else:
        modules.registry_of(part, change.removeprefix("unsaved "))[name] = value
        if change == "unsaved buffer":
            modules.unsaved_buffers(part).add(name)
        else:
            modules.unsaved_buffers(part).discard(name)


def _unpack_with_modules(form: Any, module: nn.Module, given: Parts) -> Any:
    """Unpack a value that may hold members of `module`, `given` parts, or modules to be built."""

    def unpack_module(form: dict[str, Any]) -> Any:
        """Restore a form with one of the tags "member", "given", "new" and "module"."""
        if form[TAG] == "member":
            return modules.member_at(module, form["path"])
        if form[TAG] == "given":
            return given[form["name"]]
        if form[TAG] == "new":
            return call_constructor(form, {})
        outside_module = rebuild(form["plan"], "the checkpoint")
        if "weights" in form:
            modules.load_uncompiled_state_dict(outside_module, unpack_value(form["weights"]))
        return outside_module.train(form.get("training", True))

    return unpack_value(form, unpack_module)
