"""Converting checkpoints of versions 1 and 2 to today's format.

Version 1 is of one trained stage, and version 2 of a receiver. Neither says which codebook it had.
"""

from collections.abc import Mapping
from typing import Any

import torch

from torchfasura.serialization._object_format.packing import TAG

VERSION_1_PREFIX = "stage."
"""The start of every key in the `state_dict` of a version 1 checkpoint."""
REQUIRED_FIELDS: dict[int, dict[str, type]] = {
    1: {"slot": str, "stage": dict, "scheme": dict, "receiver": dict},
    2: {"stages": dict, "scheme": dict, "receiver": dict},
}
"""For each old version, the fields that its entry `torchfasura` must have, with their types."""


def upgrade_entry(entry: Mapping[str, Any], state: Mapping[str, Any]) -> dict[str, Any]:
    """Return an old checkpoint's entry `torchfasura` in today's format, given its `state_dict`."""
    settings = dict(entry["receiver"])
    weights: dict[str, Any] = {}
    if entry["version"] == 1:
        trained = {key.removeprefix(VERSION_1_PREFIX): values for key, values in state.items()}
        saved_stages = {entry["slot"]: (entry["stage"], trained), **entry.get("around", {})}
        plans = {}
        for slot, (plan, stage_weights) in saved_stages.items():
            plans[slot] = plan
            weights |= {f"{slot}.{key}": values for key, values in stage_weights.items()}
    else:
        plans = entry["stages"]
        # Version 2 stored the default for its own scheme, which is wrong for another.
        if settings.get("max_rounds") == (150 if "shares" in entry["scheme"] else 50):
            del settings["max_rounds"]
    stages = {slot: _upgrade_plan(plan) for slot, plan in plans.items()}
    return {"stages": stages, "scheme": entry["scheme"], "receiver": settings, "weights": weights}


def _upgrade_plan(plan: Any) -> Any:
    """Return an old description of a module as a blueprint. A constructor call stays as it is."""
    return _parts_to_blueprint(plan) if "parts" in plan else plan


def _parts_to_blueprint(plan: Mapping[str, Any]) -> dict[str, Any]:
    """Turn a module that was saved as a list of parts into an empty one with an edit for each."""
    parts = plan["parts"]
    edits: list[list[Any]] = []
    for name, value in parts["attributes"].items():
        edits.append(["", "attribute", name, _repack_value(value)])
    for name, child in parts["modules"].items():
        form = child and {TAG: "module", "plan": _upgrade_plan(child)}
        edits.append(["", "module", name, form])
    for name, (shape, dtype) in parts["parameters"].items():
        form = dtype and {TAG: "parameter", "fields": [torch.zeros(shape, dtype=dtype)]}
        edits.append(["", "parameter", name, form])
    for name, (values, persistent) in parts["buffers"].items():
        edits.append(["", "buffer" if persistent else "unsaved buffer", name, values])
    return {"class_path": plan["class_path"], "init_args": None, "edits": edits}


def _repack_value(value: Any) -> Any:
    """Convert an attribute's value from an old checkpoint to the form that `unpack_value` reads."""
    if isinstance(value, dict) and value.keys() == {"numpy array"}:
        return {TAG: "array", "fields": [value["numpy array"]]}
    if isinstance(value, dict) and value.keys() == {"torch function"}:
        return {TAG: "operator", "fields": [f"torch.nn.functional.{value['torch function']}"]}
    if isinstance(value, dict):
        return {
            TAG: "mapping",
            "fields": ["dict", [(k, _repack_value(v)) for k, v in value.items()]],
        }
    return type(value)(map(_repack_value, value)) if isinstance(value, list | tuple) else value
