"""Checkpoints of versions 1 and 2, in the form of today's.

Version 1 is of one trained stage, and version 2 of a receiver. Neither says which codebook it had.
"""

from collections.abc import Mapping
from typing import Any

import torch

from torchfasura.serialization._object_format.packing import TAG

PREFIX = "stage."
FIELDS: dict[int, dict[str, type]] = {
    1: {"slot": str, "stage": dict, "scheme": dict, "receiver": dict},
    2: {"stages": dict, "scheme": dict, "receiver": dict},
}


def upgraded(entry: Mapping[str, Any], state: Mapping[str, Any]) -> dict[str, Any]:
    """The entry of an old checkpoint whose `state_dict` is `state`."""
    settings, weights = dict(entry["receiver"]), {}
    if entry["version"] == 1:
        own = entry["stage"], {key.removeprefix(PREFIX): values for key, values in state.items()}
        held = {entry["slot"]: own, **entry.get("around", {})}
        plans = {slot: plan for slot, (plan, _) in held.items()}
        weights = {f"{s}.{k}": v for s, (_, values) in held.items() for k, v in values.items()}
    else:
        plans = entry["stages"]
        # It wrote down the default for its own scheme, which is wrong for another.
        if settings.get("max_rounds") == (150 if "shares" in entry["scheme"] else 50):
            del settings["max_rounds"]
    stages = {slot: _as_edits(plan) if "parts" in plan else plan for slot, plan in plans.items()}
    return {"stages": stages, "scheme": entry["scheme"], "receiver": settings, "weights": weights}


def _as_edits(plan: Mapping[str, Any]) -> dict[str, Any]:
    """A module that was saved as a list of its parts is an empty one with an edit for each."""
    parts, edits = plan["parts"], list[list[Any]]()
    for name, value in parts["attributes"].items():
        edits.append(["", "attribute", name, _repacked(value)])
    for name, child in parts["modules"].items():
        form = child and {TAG: "module", "plan": _as_edits(child) if "parts" in child else child}
        edits.append(["", "module", name, form])
    for name, (shape, dtype) in parts["parameters"].items():
        form = dtype and {TAG: "parameter", "fields": [torch.zeros(shape, dtype=dtype)]}
        edits.append(["", "parameter", name, form])
    for name, (values, persistent) in parts["buffers"].items():
        edits.append(["", "buffer" if persistent else "unsaved buffer", name, values])
    return {"class_path": plan["class_path"], "init_args": None, "edits": edits}


def _repacked(value: Any) -> Any:
    if isinstance(value, dict) and value.keys() == {"numpy array"}:
        return {TAG: "array", "fields": [value["numpy array"]]}
    if isinstance(value, dict) and value.keys() == {"torch function"}:
        return {TAG: "operator", "fields": [f"torch.nn.functional.{value['torch function']}"]}
    if isinstance(value, dict):
        return {TAG: "mapping", "fields": ["dict", [(k, _repacked(v)) for k, v in value.items()]]}
    return type(value)(map(_repacked, value)) if isinstance(value, list | tuple) else value
