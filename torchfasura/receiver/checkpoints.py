"""Checkpoints of one trained stage. They hold plain values and tensors, and no codebook."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchfasura.core.errors import InputError
from torchfasura.core.limits import MAX_ARRAY_BYTES
from torchfasura.core.seeding import seeded
from torchfasura.files.modules import build_module, check_plain
from torchfasura.files.text import atomically, existing
from torchfasura.scheme import Scheme

CHECKPOINT_VERSION = 1
SUFFIXES = (".ckpt", ".pt", ".pth")
PREFIX = "stage."
SIZES = ("message_bits", "channel_uses", "pilots")  # a stage is tied to these, and to nothing else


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


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    """A checkpoint's content, read without unpickling anything but tensors and plain values."""
    path = existing(path, MAX_ARRAY_BYTES)
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # a damaged archive fails in many ways
        raise InputError(
            f"{path} is truncated, damaged or holds more than weights: copy or train it again"
        ) from None
    entry = content.get("torchfasura") if isinstance(content, dict) else None
    if not isinstance(entry, dict) or "state_dict" not in content:
        raise InputError(f"{path} is not a checkpoint written by `torchfasura train`")
    if entry.get("version") != CHECKPOINT_VERSION:
        raise InputError(
            f"{path} has format version {entry.get('version')!r}, not {CHECKPOINT_VERSION}: "
            "upgrade torchfasura"
        )
    kinds = {"slot": str, "stage": dict, "scheme": dict, "receiver": dict}
    if not all(isinstance(entry.get(key), kind) for key, kind in kinds.items()):
        raise InputError(f"{path} is not a whole checkpoint: copy or train it again")
    return dict(content)


def load_stage(path: str | Path, slot: str, scheme: Scheme | None = None) -> nn.Module:
    """The trained stage in a checkpoint. It must be for `slot` and, if given, suit `scheme`."""
    content = read_checkpoint(path)
    entry = content["torchfasura"]
    if entry["slot"] != slot:
        raise InputError(f"{path} holds a {entry['slot']}, not a {slot}: put it in that slot")
    if scheme is not None:
        check_suits(path, scheme)
    with seeded():
        stage = build_module(check_plain(entry["stage"], path))
    try:
        stage.load_state_dict({k.removeprefix(PREFIX): v for k, v in content["state_dict"].items()})
    except RuntimeError as error:
        raise InputError(f"{path} does not fit its class: {' '.join(str(error).split())}") from None
    return stage.eval()


def check_suits(path: str | Path, scheme: Scheme) -> None:
    """Refuse a checkpoint that was trained for another kind of scheme."""
    trained = read_checkpoint(path)["torchfasura"]["scheme"]
    for size in SIZES:
        if trained.get(size) != getattr(scheme, size):
            raise InputError(
                f"{path} was trained for a scheme with {size} {trained.get(size)}, not "
                f"{getattr(scheme, size)}: choose that scheme, or train for this one"
            )


def strip_checkpoint(source: str | Path, target: str | Path, overwrite: bool = False) -> None:
    """Copy a checkpoint without its optimiser and callbacks, to share it."""
    content = read_checkpoint(source)
    with atomically(target, overwrite) as scratch:
        torch.save(
            {key: content[key] for key in ("torchfasura", "state_dict", "global_step")}, scratch
        )
