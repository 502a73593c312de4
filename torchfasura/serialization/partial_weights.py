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


def fit_weights_to_stage(
    stage: nn.Module, weights: Mapping[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """Merge all of `weights` that fits into a copy of the stage's `state_dict`.

    A vector with an entry for each layer gives its first layers. Any other tensor fits whole or
    not at all.

    Returns:
        The whole `state_dict` to load, and lines of text that name what did not fit.
    """
    own = uncompiled_state_dict(stage)
    given = {uncompiled_key(key): values for key, values in weights.items()}
    taken: dict[str, Any] = {}
    truncated: list[str] = []
    extended: list[str] = []
    per_layer_vectors = _per_layer_vectors(stage)
    for key in (key for key in own if key in given):
        segment_keys = per_layer_vectors.get(key)
        if not segment_keys or not all(name in given for name in segment_keys):
            if _shape_or_none(given[key]) == _shape_or_none(own[key]):
                taken[key] = given[key]
            continue
        given_segments = given[key].split([len(given[name]) for name in segment_keys])
        own_segments = own[key].split([len(own[name]) for name in segment_keys])
        pieces = []
        for source, target in zip(given_segments, own_segments, strict=True):
            pieces += [source[: len(target)].to(target), target[len(source) :]]
            if len(source) > len(target):
                truncated.append(key)
            elif len(source) < len(target):
                extended.append(key)
        taken[key] = torch.cat(pieces)
    if not taken:
        raise InputError(
            f"none of the weights fit {type(stage).__name__}: they are of another class"
        )
    left_out = {
        "not used": [key for key in given if key not in taken],
        "used without their last layers": truncated,
        "left as they were": [key for key in own if key not in taken],
        "left as they were in their last layers": extended,
    }
    report = [f"{how}: {', '.join(dict.fromkeys(keys))}" for how, keys in left_out.items() if keys]
    return own | taken, report


def _per_layer_vectors(stage: nn.Module) -> dict[str, list[str]]:
    """Find the parameters that have an entry for each layer, by their keys in the `state_dict`.

    A vector may span several runs of layers, which its owner then names in `per_layer`. So each key
    maps to a list: for each segment of the vector, the key of a parameter with that segment's
    length. An ordinary vector, as long as its owner has `layers`, lists only itself.
    """
    vectors = {}
    for path, owner in walk_modules(stage):
        for name, values in uncompiled(owner).named_parameters(recurse=False):
            segments = getattr(owner, "per_layer", {}).get(name)
            if segments or _shape_or_none(values) == (getattr(owner, "layers", None),):
                segment_keys = [join_path(path, segment) for segment in segments or [name]]
                vectors[join_path(path, name)] = segment_keys
    return vectors


def _shape_or_none(values: Any) -> tuple[int, ...] | None:
    """Return a tensor's shape, or None for a lazy parameter and for anything that is no tensor."""
    is_known = isinstance(values, Tensor) and not nn.parameter.is_lazy(values)
    return tuple(values.shape) if is_known else None
