"""Training a receiver and its transmitter, with Lightning or in a loop of your own.

A training step decodes a batch of frames and records the receiver's trace. It then runs the first
rounds of that trace again with gradients, and compares the stages' outputs with the truth.

| Module | Content |
|---|---|
| `replay` | That step without Lightning. Start reading at `receiver_losses`. |
| `losses` | The formula of each loss |
| `whole_receiver`, `base` | `ReceiverTraining`, and its validation beside a baseline |
| `one_stage` | `DetectorTraining` and `RefinerTraining`, which take several steps on each frame |
| `data`, `saved` | Frames from a simulation, and from a file |
| `batches` | Batches of those frames, and their data loaders |
| `callbacks` | TensorBoard, and when a run validates |
| `command` | Training from a config and the command line |
"""

from torchfasura.experiments import check_stage
from torchfasura.receiver import load_weights, save_checkpoint
from torchfasura.training.batches import Batch
from torchfasura.training.callbacks import Monitor
from torchfasura.training.command import ConfiguredTraining, run
from torchfasura.training.data import Condition, SimulatedFrames
from torchfasura.training.losses import default_losses, denoising_loss, site_loss
from torchfasura.training.one_stage import DetectorTraining, RefinerTraining, StageTraining
from torchfasura.training.replay import Replay, receiver_losses
from torchfasura.training.saved import SavedFrames
from torchfasura.training.whole_receiver import ReceiverTraining

__all__ = [
    "Batch",
    "Condition",
    "ConfiguredTraining",
    "DetectorTraining",
    "Monitor",
    "ReceiverTraining",
    "RefinerTraining",
    "Replay",
    "SavedFrames",
    "SimulatedFrames",
    "StageTraining",
    "check_stage",
    "default_losses",
    "denoising_loss",
    "load_weights",
    "receiver_losses",
    "run",
    "save_checkpoint",
    "site_loss",
]
