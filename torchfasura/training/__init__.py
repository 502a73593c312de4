"""Training the stages of a receiver, with Lightning or in a loop of your own."""

from torchfasura.experiments import check_stage
from torchfasura.receiver import load_weights, save_checkpoint
from torchfasura.training.batches import Batch
from torchfasura.training.command import run
from torchfasura.training.configured import ConfiguredTraining
from torchfasura.training.data import Condition, SimulatedFrames
from torchfasura.training.monitor import Monitor
from torchfasura.training.objective import Replay, default_losses, receiver_losses
from torchfasura.training.one_stage import DetectorTraining, RefinerTraining, StageTraining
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
    "load_weights",
    "receiver_losses",
    "run",
    "save_checkpoint",
]
