"""Writing checkpoints. Each is first shown to give the same receiver back."""

import copy
import io
import warnings
from collections.abc import Container
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchfasura.core.errors import InputError
from torchfasura.core.modules import registry_of, uncompiled, uncompiled_state_dict
from torchfasura.files.text import atomically, check_writable
from torchfasura.scheme import System
from torchfasura.serialization._object_format.blueprints import blueprint, verified_copy
from torchfasura.serialization.checkpoints import (
    CHECKPOINT_SUFFIXES,
    LOOP_SETTINGS,
    RECEIVER_VERSION,
    STAGES_PREFIX,
    read_checkpoint,
)
from torchfasura.serialization.codebooks import CodebookId
from torchfasura.serialization.fingerprints import borrowed_parameters, constants_of
from torchfasura.serialization.recipes import is_receiver
from torchfasura.stages.slots import ALL_SLOTS

PLAIN_RECEIVER = "torchfasura.receiver.Receiver"


def save_checkpoint(receiver: nn.Module, path: str | Path, overwrite: bool = False) -> None:
    """Save a receiver with its codebook, for `Receiver.preset`, any experiment, or any one slot.

    Args:
        receiver: A `Receiver`, an object of a subclass, or a `System`.
        path: A file that ends in .ckpt, .pt or .pth.
        overwrite: Replace that file if it exists.

    Raises:
        InputError: If the file would not give the same receiver back. It says what to change.

    Example:
        >>> from torchfasura import Codebook, Receiver, Scheme
        >>> from torchfasura.receiver import save_checkpoint
        >>> save_checkpoint(Receiver(Codebook(Scheme.small(), seed=7), patience=2), "mine.ckpt")
        >>> again = Receiver.preset("mine.ckpt")
        >>> again.codebook.seed, again.patience
        (7, 2)
    """
    if check_writable(path, overwrite).suffix.lower() not in CHECKPOINT_SUFFIXES:
        raise InputError(f"{path} must end in one of {', '.join(CHECKPOINT_SUFFIXES)}")
    content = describe_receiver(receiver)
    state = {
        f"{STAGES_PREFIX}{slot}.{key}": values
        for slot, stage in _stages_of(receiver).items()
        for key, values in uncompiled_state_dict(stage).items()
    }
    with atomically(path, overwrite) as scratch:
        torch.save(content | {"state_dict": state}, scratch)


def describe_receiver(
    receiver: Any, trained: Container[str] = (*ALL_SLOTS, "system")
) -> dict[str, Any]:
    """A checkpoint's entry. Save the weights of the `trained` slots as `stages.SLOT.NAME`."""
    if not (is_system := isinstance(uncompiled(receiver), System)) and not is_receiver(receiver):
        raise InputError("save a stage inside its receiver: Receiver(codebook, refiner=stage)")
    stages = _stages_of(receiver)
    plans = {slot: dict(blueprint(stage)) for slot, stage in stages.items()}
    weights = uncompiled_state_dict(nn.ModuleDict(stages) if is_system else receiver)
    _check_loads_safely({k: v for k, v in weights.items() if not isinstance(v, Tensor)})
    entry = {
        "version": RECEIVER_VERSION,
        "stages": plans,
        "constants": constants_of(receiver),
        "weights": {key: v for key, v in weights.items() if key.partition(".")[0] not in trained},
    }
    if count := borrowed_parameters(receiver):
        warnings.warn(
            f"the receiver's code uses {count} parameters through global names, and they are not "
            "saved: make their module an attribute of the stage",
            stacklevel=2,
        )
    if is_system:
        verified_copy(receiver, plans["system"])
        return {"torchfasura": entry | {"scheme": {}, "receiver": {}}}
    return {"torchfasura": entry | _around_stages(receiver, plans)}


def _around_stages(receiver: Any, plans: dict[str, Any]) -> dict[str, Any]:
    """The codebook, the settings, and whatever else the receiver is beside its stages."""
    codebook, stages = receiver.codebook, _stages_of(receiver)
    seed = CodebookId.of(codebook).seed
    saved = dict(blueprint(codebook)) if seed is None else {"seed": seed}

    def copies() -> dict[str, nn.Module]:
        book = verified_copy(codebook, saved) if seed is None else copy.deepcopy(codebook).cpu()
        return {slot: verified_copy(stages[slot], plans[slot]) for slot in plans} | {
            "codebook": book
        }

    whole = dict(blueprint(receiver, copies()))
    entry = {"scheme": asdict(codebook.scheme), "codebook": saved}
    if whole["class_path"] != PLAIN_RECEIVER or whole["init_args"] is None or whole["edits"]:
        verified_copy(receiver, whole, copies())
        return entry | {"receiver": {}, "whole": whole}
    held = {
        slot: plan for slot, plan in plans.items() if plan["edits"] or stages[slot].state_dict()
    }
    others = {slot: plan for slot, plan in plans.items() if slot not in held}
    limits = {name: value for name, value in whole["init_args"].items() if name in LOOP_SETTINGS}
    return entry | {"stages": held, "receiver": others | limits}


def _stages_of(receiver: nn.Module) -> dict[str, nn.Module]:
    if isinstance(uncompiled(receiver), System):
        return {"system": receiver}
    held = registry_of(receiver, "module")
    return {slot: held[slot] for slot in ALL_SLOTS if held.get(slot) is not None}


def _check_loads_safely(extra_state: dict[str, Any]) -> None:
    try:
        torch.save(extra_state, file := io.BytesIO())
        torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    except Exception:  # pickling fails in many ways
        raise InputError(
            f"a checkpoint cannot hold {', '.join(extra_state)}: let get_extra_state return only "
            "numbers, text and tensors"
        ) from None


def strip_checkpoint(source: str | Path, target: str | Path, overwrite: bool = False) -> None:
    """Copy a checkpoint to `target` without its optimiser and callbacks, to share it."""
    content, kept = read_checkpoint(source), ("torchfasura", "state_dict", "global_step")
    with atomically(target, overwrite) as scratch:
        torch.save({key: content[key] for key in kept if key in content}, scratch)
