"""Checkpoints. They hold plain values and tensors, and no codebook.

Version 1 is of one trained stage, and version 2 of a receiver with any number of them.
"""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchfasura.building.blueprints import blueprint, rebuild
from torchfasura.building.presets import SHIPPED, locate
from torchfasura.core.errors import InputError
from torchfasura.core.limits import MAX_ARRAY_BYTES
from torchfasura.core.plain import plain
from torchfasura.files.text import atomically, existing
from torchfasura.scheme import Scheme
from torchfasura.stages import SLOTS

CHECKPOINT_VERSION, RECEIVER_VERSION = 1, 2
SUFFIXES = (".ckpt", ".pt", ".pth")
PREFIX = "stage."
LIMITS = ("max_rounds", "patience", "min_confidence")
SIZES = ("message_bits", "channel_uses", "pilots")  # a stage is tied to these, and to nothing else
_FIELDS: dict[int, dict[str, type]] = {
    CHECKPOINT_VERSION: {"slot": str, "stage": dict, "scheme": dict, "receiver": dict},
    RECEIVER_VERSION: {"stages": dict, "scheme": dict, "receiver": dict},
}


class SavedStage(NamedTuple):
    """A stage in a checkpoint."""

    blueprint: dict[str, Any]
    weights: dict[str, Tensor]


def describe(
    slot: str, stage: dict[str, Any], scheme: Scheme, receiver: dict[str, Any]
) -> dict[str, Any]:
    """The entry that makes a Lightning checkpoint loadable as a stage.

    Args:
        slot: Where the stage goes.
        stage: Its `class_path` and `init_args`.
        scheme: The scheme that it was trained on.
        receiver: The recipe of the receiver that it was trained in.
    """
    entry = {"slot": slot, "stage": stage, "scheme": asdict(scheme), "receiver": receiver}
    return {"torchfasura": {"version": CHECKPOINT_VERSION, **entry}}


def describe_receiver(receiver: Any) -> dict[str, Any]:
    """The entry for a whole `Receiver`, whose weights are to be saved as `stages.SLOT.NAME`."""
    plans = {slot: blueprint(getattr(receiver, slot)) for slot in SLOTS}
    stages = {s: p for s, p in plans.items() if "parts" in p or getattr(receiver, s).state_dict()}
    others = {slot: plan for slot, plan in plans.items() if slot not in stages}
    limits = {name: plain(getattr(receiver, name)) for name in LIMITS}
    entry = {
        "stages": stages,
        "scheme": asdict(receiver.codebook.scheme),
        "receiver": others | limits,
    }
    return {"torchfasura": {"version": RECEIVER_VERSION, **entry}}


def save_checkpoint(receiver: nn.Module, path: str | Path, overwrite: bool = False) -> None:
    """Save a `Receiver` with its trained stages, for `Receiver.preset` or for any one slot."""
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"{path} must end in one of {', '.join(SUFFIXES)}")
    if not all(hasattr(receiver, slot) for slot in SLOTS):
        raise InputError("save a stage inside its receiver: Receiver(codebook, refiner=stage)")
    stages = nn.ModuleDict({slot: getattr(receiver, slot) for slot in SLOTS})
    content = describe_receiver(receiver) | {"state_dict": stages.state_dict(prefix="stages.")}
    with atomically(path, overwrite) as scratch:
        torch.save(content, scratch)


def read_tensors(path: str | Path) -> Any:
    """What `torch.save` wrote, read without unpickling anything but tensors and plain values."""
    path = existing(locate(path), MAX_ARRAY_BYTES)
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # a damaged archive fails in many ways
        raise InputError(
            f"{path} is truncated, damaged or holds more than weights: copy or train it again"
        ) from None


def is_state_dict(value: Any) -> bool:
    """Whether this is a module's weights, and nothing else."""
    return isinstance(value, Mapping) and all(isinstance(v, Tensor) for v in value.values())


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    """A checkpoint's content, once its version and its fields are checked."""
    content = read_tensors(path)
    if is_state_dict(content):
        raise InputError(
            f"{path} holds weights alone: give their class too, as "
            f"{{class_path: package.Class, weights: {path}}}"
        )
    entry = content.get("torchfasura") if isinstance(content, dict) else None
    if not isinstance(entry, dict) or "state_dict" not in content:
        raise InputError(f"{path} is not a checkpoint written by torchfasura")
    if (version := entry.get("version")) not in (*_FIELDS,):
        raise InputError(f"{path} has format version {version!r}: upgrade torchfasura")
    if not all(isinstance(entry.get(key), kind) for key, kind in _FIELDS[version].items()):
        raise InputError(
            f"{path} is not a whole checkpoint: copy or train it again, or upgrade torchfasura"
        )
    return dict(content)


def saved_stages(path: str | Path) -> dict[str, SavedStage]:
    """The stages with weights in a checkpoint, by slot."""
    content = read_checkpoint(path)
    entry, weights = content["torchfasura"], content["state_dict"]
    if entry["version"] == CHECKPOINT_VERSION:
        own = SavedStage(entry["stage"], {k.removeprefix(PREFIX): v for k, v in weights.items()})
        around = {slot: SavedStage(*pair) for slot, pair in entry.get("around", {}).items()}
        return {entry["slot"]: own, **around}

    def under(prefix: str) -> dict[str, Tensor]:
        return {k.removeprefix(prefix): v for k, v in weights.items() if k.startswith(prefix)}

    return {s: SavedStage(plan, under(f"stages.{s}.")) for s, plan in entry["stages"].items()}


def saved_stage(path: str | Path, slot: str | None) -> SavedStage:
    """The stage for `slot` in a checkpoint or, with no slot named, its only stage."""
    stages = saved_stages(path)
    if slot is None and len(stages) == 1:
        return next(iter(stages.values()))
    if slot not in stages:
        held = " and ".join(f"a {name}" for name in stages) or "no trained stage"
        fix = f", not a {slot}: put it in that slot" if slot else ": name the slot"
        raise InputError(f"{path} holds {held}{fix}")
    return stages[slot]


def load_stage(path: str | Path, slot: str, scheme: Scheme | None = None) -> nn.Module:
    """The stage for `slot` in a checkpoint or `shipped:NAME`. It must suit `scheme`, if given."""
    saved = saved_stage(path, slot)
    if scheme is not None:
        check_suits(path, scheme)
    return load_weights(rebuild(saved.blueprint, path), saved.weights).eval()


def weights_of(source: Any, slot: str | None = None) -> Mapping[str, Tensor]:
    """A `state_dict` as it is, or from a file of one, a checkpoint or `shipped:NAME`."""
    if isinstance(source, str | Path):
        content = read_tensors(source)
        return content if is_state_dict(content) else saved_stage(source, slot).weights
    if not is_state_dict(source):
        raise InputError(
            f"weights are a state_dict, a file or shipped:NAME; got {type(source).__name__}"
        )
    return dict(source)


def load_weights(stage: nn.Module, source: Any, slot: str | None = None) -> nn.Module:
    """Put weights into a stage of your own making, and return it.

    Args:
        stage: The module.
        source: A `state_dict`, a file of one, a checkpoint or `shipped:NAME`.
        slot: Whose weights to take, if a checkpoint holds several stages.
    """
    try:
        stage.load_state_dict(weights_of(source, slot))
    except RuntimeError as error:
        cause = " ".join(str(error).split())
        raise InputError(f"the weights do not fit {type(stage).__name__}: {cause}") from None
    return stage


def check_suits(path: str | Path, scheme: Scheme) -> None:
    """Refuse a checkpoint that was trained for another kind of scheme."""
    if locate(path).parent == SHIPPED:  # they work on normalised statistics, and so on any scheme
        return
    trained = read_checkpoint(path)["torchfasura"]["scheme"]
    for size in SIZES:
        if trained.get(size) != getattr(scheme, size):
            raise InputError(
                f"{path} was trained for a scheme with {size} {trained.get(size)}, not "
                f"{getattr(scheme, size)}: choose that scheme, or train for this one"
            )


def strip_checkpoint(source: str | Path, target: str | Path, overwrite: bool = False) -> None:
    """Copy a checkpoint without its optimiser and callbacks, to share it."""
    content, kept = read_checkpoint(source), ("torchfasura", "state_dict", "global_step")
    with atomically(target, overwrite) as scratch:
        torch.save({key: content[key] for key in kept if key in content}, scratch)
