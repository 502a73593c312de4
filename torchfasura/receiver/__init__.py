"""The receiver: its loop over six stages, its trace, its presets and its checkpoints."""

from torchfasura.receiver.decoded import Decoded
from torchfasura.receiver.loop import ReceiverLoop
from torchfasura.receiver.presets import Receiver
from torchfasura.receiver.trace import Call, Trace, TracedRound, trace_stages
from torchfasura.serialization.checkpoints import (
    load_stage,
    load_weights,
)
from torchfasura.serialization.preset_table import PRESETS
from torchfasura.serialization.saving import save_checkpoint, strip_checkpoint

__all__ = [
    "PRESETS",
    "Call",
    "Decoded",
    "Receiver",
    "ReceiverLoop",
    "Trace",
    "TracedRound",
    "load_stage",
    "load_weights",
    "save_checkpoint",
    "strip_checkpoint",
    "trace_stages",
]
