"""What a checkpoint keeps of a training beside its receiver, and making the training again."""

import warnings
from collections.abc import Container, Mapping
from pathlib import Path
from typing import Any

from torch import nn

from torchfasura.core.errors import InputError
from torchfasura.core.modules import uncompiled_key
from torchfasura.core.tensors import has_parameters
from torchfasura.receiver import Receiver
from torchfasura.scheme import Codebook
from torchfasura.serialization.checkpoints import Checkpoint


def training_entry(
    receiver: Receiver,
    learning: Container[nn.Parameter],
    modes: Mapping[nn.Module, bool],
    own: list[str],
) -> dict[str, Any]:
    """A checkpoint's entry `training`.

    Args:
        receiver: The one that is trained.
        learning: The parameters that learn.
        modes: Each layer's mode, where the present one is only that of a validation.
        own: The names of the training's arguments that are live objects, and so cannot be saved.
    """
    frozen = (name for name, values in receiver.named_parameters() if values not in learning)
    resting = (
        name for name, part in receiver.named_modules() if not modes.get(part, part.training)
    )
    return {
        "frozen": [*map(uncompiled_key, frozen)],
        "in_eval_mode": [*map(uncompiled_key, resting)],
        "own": own,
        "tables": receiver.codebook.tables_checksum(),
    }


def check_same_tables(entry: Mapping[str, Any], codebook: Codebook) -> None:
    """Lightning loads only weights, which would be mixed with the tables of another codebook."""
    if entry.get("training", {}).get("tables", own := codebook.tables_checksum()) == own:
        return
    said = "the checkpoint was made on another codebook than this training has"
    fix = "give the same scheme and seed, or use load_from_checkpoint"
    if has_parameters(codebook):
        raise InputError(f"{said}, so its learned signals would be wrong here: {fix}")
    warnings.warn(f"{said}, and may do worse here: to keep its own, {fix}", stacklevel=1)


def receiver_in_training(path: str | Path, given: Container[str]) -> Receiver:
    """A checkpoint's receiver, as frozen and in the modes that it was trained in.

    It warns of the training's own objects, unless their names are `given` again.
    """
    receiver, entry = Receiver.preset(path), Checkpoint(path).entry.get("training", {})
    for name, values in receiver.named_parameters():
        values.requires_grad_(values.requires_grad and name not in entry.get("frozen", ()))
    for name, part in receiver.named_modules():  # from the outermost inwards
        part.train(name not in entry.get("in_eval_mode", ()))
    if lost := [name for name in entry.get("own", ()) if name not in given]:
        warnings.warn(
            f"{path} was trained with its own {' and '.join(lost)}, which a checkpoint does not "
            f"hold, so the default serves now: to keep it, pass {lost[0]}=… here too",
            stacklevel=3,
        )
    return receiver
