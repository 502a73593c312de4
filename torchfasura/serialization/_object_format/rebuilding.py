"""A module from its blueprint, which need not be trusted."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from torchfasura.core import modules
from torchfasura.core.errors import InputError
from torchfasura.core.seeding import seeded
from torchfasura.serialization._object_format.packing import TAG, unpacked
from torchfasura.serialization.class_paths import build_module, check_plain, quiet_class

Parts = Mapping[str, nn.Module]


def rebuild(plan: Mapping[str, Any], source: object, given: Parts | None = None) -> nn.Module:
    """The module of a blueprint from `source`, around the parts `given`. Load its weights next."""
    if "edits" not in plan:  # as a config writes it
        with seeded():
            return build_module(check_plain(plan, source))
    try:
        module = construct(plan, given or {})
        for edit in plan["edits"]:
            apply_edit(module, edit, given or {})
    except (AttributeError, KeyError, TypeError) as error:
        raise InputError(
            f"{source} does not fit {plan.get('class_path')} as that is now ({error!r}): go back "
            "to the code that saved it, or give the stage as {class_path, init_args, weights}"
        ) from None
    modules.refresh_recurrent_layers(module)
    return module


def construct(call: Mapping[str, Any], given: Parts) -> nn.Module:
    """The result of a blueprint's constructor, or an empty module of its class."""
    kind = quiet_class(call["class_path"])
    if call["init_args"] is None:
        module = object.__new__(kind)
        nn.Module.__init__(module)
        return module
    with seeded():
        return kind(**_value(call["init_args"], nn.Module(), given))


def apply_edit(module: nn.Module, edit: Sequence[Any], given: Parts) -> None:
    """Change one thing in the part of `module` that the edit's path leads to."""
    path, change, name, form = edit
    part, value = modules.member_at(module, path), _value(form, module, given)
    if change == "attribute":
        vars(modules.uncompiled(part))[name] = value
    elif change == "delete":
        vars(modules.uncompiled(part)).pop(name, None)
    elif change == "hooks":
        modules.set_forward_hooks(part, [modules.Hook(*hook) for hook in value])
    elif change == "order":
        table = modules.registry_of(part, name)
        kept = {key: table[key] for key in value}
        table.clear()
        table.update(kept)
    else:
        modules.registry_of(part, change.removeprefix("unsaved "))[name] = value
        unsaved = modules.unsaved_buffers(part)
        unsaved.add(name) if change == "unsaved buffer" else unsaved.discard(name)


def _value(form: Any, module: nn.Module, given: Parts) -> Any:
    def special(form: dict[str, Any]) -> Any:
        if form[TAG] == "member":
            return modules.member_at(module, form["path"])
        if form[TAG] == "given":
            return given[form["name"]]
        if form[TAG] == "new":
            return construct(form, {})
        apart = rebuild(form["plan"], "the checkpoint")
        if "weights" in form:
            modules.load_uncompiled_state_dict(apart, unpacked(form["weights"]))
        return apart.train(form.get("training", True))

    return unpacked(form, special)
