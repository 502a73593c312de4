"""The receiver: its loop over six stages, its presets and its checkpoints."""

from torchfasura.receiver.decoded import Decoded
from torchfasura.receiver.loop import Receiver
from torchfasura.serialization.checkpoints import (
    load_stage,
    load_weights,
)
from torchfasura.serialization.preset_table import PRESETS
from torchfasura.serialization.saving import save_checkpoint, strip_checkpoint

__all__ = [
    "PRESETS",
    "Decoded",
    "Receiver",
    "load_stage",
    "load_weights",
    "save_checkpoint",
    "strip_checkpoint",
]
