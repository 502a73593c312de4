"""A stage from whatever stands for it.

That is a module, a checkpoint, `shipped:NAME`, a class path, or `{class_path, init_args, weights}`.
With `strict: false` beside them, the weights need fit only in part.
"""

import hashlib
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torchfasura.core.errors import InputError
from torchfasura.core.modules import uncompiled, uncompiled_state_dict
from torchfasura.core.plain import is_plain
from torchfasura.scheme import Codebook
from torchfasura.serialization._object_format.blueprints import blueprint
from torchfasura.serialization._object_format.rebuilding import rebuild
from torchfasura.serialization.checkpoints import (
    CHECKPOINT_SUFFIXES,
    Checkpoint,
    is_state_dict,
    load_stage,
    load_weights,
    read_tensors,
    saved_stage,
    weights_of,
)
from torchfasura.serialization.class_paths import PlainSpec, build_module, module_spec, quiet_class
from torchfasura.serialization.config import normalise_key
from torchfasura.serialization.preset_table import SHIPPED_PREFIX


def is_file(source: Any) -> bool:
    """Whether it names a file of weights, and not a class."""
    if not isinstance(source, str):
        return isinstance(source, Path)
    named = source.startswith(SHIPPED_PREFIX) or Path(source).suffix.lower() in CHECKPOINT_SUFFIXES
    return named or Path(source).is_file()


def is_receiver(source: Any) -> bool:
    """Whether it is a module with a `codebook` that is called as a `Receiver` is."""
    if not isinstance(getattr(source, "codebook", None), Codebook):
        return False
    try:
        inspect.signature(uncompiled(source).forward).bind("y", "noise_variance", "users")
    except (AttributeError, TypeError):
        return False
    return True


def checkpoint_behind(source: Any) -> Checkpoint | None:
    """The checkpoint from which a stage, or only its weights, would come."""
    path = source if is_file(source) else split_weights(source)[1]
    return Checkpoint(path) if is_file(path) and not is_weights_alone(path) else None


def is_weights_alone(source: Any) -> bool:
    """Whether it is a `state_dict` or a file of one, which says nothing of its class."""
    return is_state_dict(read_tensors(source) if is_file(source) else source)


def travels(source: Any) -> bool:
    """Whether it means the same on any machine: it is no live module, and names no file."""
    weights = source if is_file(source) else split_weights(source)[1]
    shipped = weights is None or str(weights).startswith(SHIPPED_PREFIX)
    return shipped and not isinstance(source, nn.Module)


def split_weights(spec: Any) -> tuple[Any, Any]:
    """A class path or mapping without its `weights`, and those if it has any."""
    if not isinstance(spec, Mapping):
        return spec, None
    rest = {normalise_key(key): value for key, value in spec.items()}
    weights, _ = rest.pop("weights", None), rest.pop("strict", None)
    return PlainSpec(rest) if isinstance(spec, PlainSpec) else rest, weights


def build_stage(source: Any, slot: str) -> nn.Module:
    """The module itself."""
    if isinstance(source, nn.Module):
        return source
    if is_file(source):
        return load_stage(source, slot)
    if is_state_dict(source) or not isinstance(source, str | Mapping):
        raise InputError(
            f"{slot} must be an nn.Module instance, a checkpoint, or {{class_path, init_args, "
            f"weights}}; got {type(source).__name__}"
        )
    spec, weights = split_weights(source)
    stage = rebuild(spec, "the checkpoint") if isinstance(spec, PlainSpec) else build_module(spec)
    return stage if weights is None else load_weights(stage, weights, slot, _is_strict(source))


def spec_of(source: Any, slot: str) -> dict[str, Any]:
    """The class path and arguments of a stage that is not yet a module."""
    if is_file(source):
        return saved_stage(source, slot).blueprint
    spec = split_weights(source)[0]
    return spec if isinstance(spec, PlainSpec) else module_spec(spec)


def with_arguments(source: Any, slot: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The same stage with the same weights, but with some arguments of its class changed."""
    spec: dict[str, Any]
    if isinstance(source, nn.Module):
        spec, weights = blueprint(source), uncompiled_state_dict(source)
    else:
        spec = spec_of(source, slot)
        weights = source if is_file(source) else split_weights(source)[1]
    if (given := spec.get("init_args", {})) is None:
        raise InputError(f"the {slot} is already made: give {min(arguments)} to its constructor")
    changed = spec | {"init_args": {**given, **arguments}}
    return (
        changed if weights is None else changed | {"weights": weights, "strict": _is_strict(source)}
    )


def class_of(source: Any, slot: str) -> type:
    """The class of a stage, without building it."""
    if isinstance(source, str | Path | Mapping):
        return quiet_class(spec_of(source, slot)["class_path"])
    return type(uncompiled(source) if isinstance(source, nn.Module) else source)


def identity_of(source: Any, slot: str) -> dict[str, Any]:
    """What a result file's configuration says of a stage. Weights are known by their content."""
    if isinstance(source, nn.Module):
        return {"module": type(uncompiled(source)).__name__}  # its fingerprint says the rest
    plan = spec_of(source, slot)
    arguments = {k: v for k, v in (plan.get("init_args") or {}).items() if is_plain(v)}
    spec = {"class_path": plan["class_path"], "init_args": arguments}
    weights = source if is_file(source) else split_weights(source)[1]
    return spec if weights is None else spec | _digest(weights_of(weights, slot))


def _is_strict(source: Any) -> bool:
    keys = {normalise_key(k): v for k, v in source.items()} if isinstance(source, Mapping) else {}
    if not isinstance(strict := keys.get("strict", True), bool):
        raise InputError(f"`strict` must be true or false, got {strict!r}")
    return strict


def _digest(weights: Mapping[str, Tensor]) -> dict[str, str]:
    tensors = (v for v in weights.values() if isinstance(v, Tensor) and not is_lazy(v))
    parts = (torch.view_as_real(v.resolve_conj()) if v.is_complex() else v for v in tensors)
    values = b"".join(part.detach().double().cpu().numpy().tobytes() for part in parts)
    return {"weights": hashlib.sha256(values).hexdigest()[:16]}
