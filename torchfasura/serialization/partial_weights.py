"""Fitting weights to a stage with more or fewer layers, or with other parameters."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchfasura.core.errors import InputError
from torchfasura.core.modules import (
    join_path,
    uncompiled,
    uncompiled_key,
    uncompiled_state_dict,
    walk_modules,
)


def fitted(stage: nn.Module, weights: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """A whole `state_dict` for the stage, with all of `weights` that fits, and what did not.

    A vector with an entry for each layer gives its first layers. Any other tensor fits whole or
    not at all.
    """
    own, given = (
        uncompiled_state_dict(stage),
        {uncompiled_key(key): v for key, v in weights.items()},
    )
    taken: dict[str, Any] = {}
    layered = {"cut": list[str](), "extended": list[str]()}
    by_layer = _vectors_by_layer(stage)
    for key in (key for key in own if key in given):
        if not (rulers := by_layer.get(key)) or not all(ruler in given for ruler in rulers):
            taken |= {key: given[key]} if _shape(given[key]) == _shape(own[key]) else {}
            continue
        olds, news = (each[key].split([len(each[r]) for r in rulers]) for each in (given, own))
        parts = []
        for old, new in zip(olds, news, strict=True):
            parts += [old[: len(new)].to(new), new[len(old) :]]
            layered["cut"] += [key] * (len(old) > len(new))
            layered["extended"] += [key] * (len(old) < len(new))
        taken[key] = torch.cat(parts)
    if not taken:
        raise InputError(
            f"none of the weights fit {type(stage).__name__}: they are of another class"
        )
    left_out = {
        "not used": [key for key in given if key not in taken],
        "used without their last layers": layered["cut"],
        "left as they were": [key for key in own if key not in taken],
        "left as they were in their last layers": layered["extended"],
    }
    report = [f"{how}: {', '.join(dict.fromkeys(keys))}" for how, keys in left_out.items() if keys]
    return own | taken, report


def _vectors_by_layer(stage: nn.Module) -> dict[str, list[str]]:
    """Those as long as their owner has `layers`. Each is the vectors listed for it, in a row.

    An owner whose vector spans several schedules names those in `per_layer`.
    """
    found = {}
    for path, part in walk_modules(stage):
        for name, values in uncompiled(part).named_parameters(recurse=False):
            rulers = getattr(part, "per_layer", {}).get(name)
            if rulers or _shape(values) == (getattr(part, "layers", None),):
                found[join_path(path, name)] = [
                    join_path(path, ruler) for ruler in rulers or [name]
                ]
    return found


def _shape(values: Any) -> tuple[int, ...] | None:
    is_known = isinstance(values, Tensor) and not nn.parameter.is_lazy(values)
    return tuple(values.shape) if is_known else None
