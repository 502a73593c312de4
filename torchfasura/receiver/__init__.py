"""The receiver: its loop over six stages, its presets and its checkpoints."""

from torchfasura.receiver.checkpoints import (
    load_stage,
    load_weights,
    save_checkpoint,
    strip_checkpoint,
)
from torchfasura.receiver.decoded import Decoded
from torchfasura.receiver.loop import Receiver
from torchfasura.receiver.presets import PRESETS

__all__ = [
    "PRESETS",
    "Decoded",
    "Receiver",
    "load_stage",
    "load_weights",
    "save_checkpoint",
    "strip_checkpoint",
]
