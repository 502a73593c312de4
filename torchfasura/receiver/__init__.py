"""The receiver: its loop over six stages, its presets and its checkpoints."""

from torchfasura.building.checkpoints import (
    load_stage,
    load_weights,
)
from torchfasura.building.presets import PRESETS
from torchfasura.building.saving import save_checkpoint, strip_checkpoint
from torchfasura.receiver.decoded import Decoded
from torchfasura.receiver.loop import Receiver

__all__ = [
    "PRESETS",
    "Decoded",
    "Receiver",
    "load_stage",
    "load_weights",
    "save_checkpoint",
    "strip_checkpoint",
]
