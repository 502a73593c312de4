"""What a checkpoint keeps of a training beside its receiver, and restoring that on loading."""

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


def describe_training(
    receiver: Receiver,
    trained_parameters: Container[nn.Parameter],
    modes: Mapping[nn.Module, bool],
    unsaved_arguments: list[str],
) -> dict[str, Any]:
    """Return a checkpoint's field `training`: what is frozen, in eval mode, or could not be saved.

    Args:
        receiver: The receiver that is trained.
        trained_parameters: The parameters that the optimiser updates. All others count as frozen.
        modes: Each layer's flag `training` at the start of the fit, since a validation changes the
            flags for a while. A layer that is not listed counts as it is now.
        unsaved_arguments: The names of the training's arguments that are live objects.
    """
    frozen = [
        uncompiled_key(name)
        for name, parameter in receiver.named_parameters()
        if parameter not in trained_parameters
    ]
    in_eval_mode = [
        uncompiled_key(name)
        for name, layer in receiver.named_modules()
        if not modes.get(layer, layer.training)
    ]
    return {
        "frozen": frozen,
        "in_eval_mode": in_eval_mode,
        "own": unsaved_arguments,
        "tables": receiver.codebook.tables_checksum(),
    }


def check_same_tables(entry: Mapping[str, Any], codebook: Codebook) -> None:
    """Check that a checkpoint's `entry` was saved on a codebook with the tables of `codebook`.

    Lightning loads only weights, and not the tables. Other tables give a warning, or an error if
    the codebook has parameters, since those would then be combined with the wrong tables.
    """
    checksum = codebook.tables_checksum()
    if entry.get("training", {}).get("tables", checksum) == checksum:
        return
    problem = "the checkpoint was made on another codebook than this training has"
    fix = "give the same scheme and seed, or use load_from_checkpoint"
    if has_parameters(codebook):
        raise InputError(f"{problem}, so its learned signals would be wrong here: {fix}")
    warnings.warn(f"{problem}, and may do worse here: to keep its own, {fix}", stacklevel=1)


def load_receiver_for_training(path: str | Path, given_arguments: Container[str]) -> Receiver:
    """Load a checkpoint's receiver, with the frozen parameters and the modes of its training.

    It warns of each argument of that training which the checkpoint could not hold, such as a loss
    function, unless the argument's name is in `given_arguments`.
    """
    receiver = Receiver.preset(path)
    entry = Checkpoint(path).entry.get("training", {})
    for name, parameter in receiver.named_parameters():
        parameter.requires_grad_(parameter.requires_grad and name not in entry.get("frozen", ()))
    # `train` also sets a layer's children, but those come later here and get their own mode.
    for name, layer in receiver.named_modules():
        layer.train(name not in entry.get("in_eval_mode", ()))
    lost = [name for name in entry.get("own", ()) if name not in given_arguments]
    if lost:
        warnings.warn(
            f"{path} was trained with its own {' and '.join(lost)}, which a checkpoint does not "
            f"hold, so the default serves now: to keep it, pass {lost[0]}=… here too",
            stacklevel=3,
        )
    return receiver
