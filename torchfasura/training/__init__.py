"""Training one stage of a receiver with Lightning, on frames simulated as it goes."""

from torchfasura.training.command import run
from torchfasura.training.data import Condition, SimulatedFrames
from torchfasura.training.modules import DetectorTraining, RefinerTraining, StageTraining

__all__ = [
    "Condition",
    "DetectorTraining",
    "RefinerTraining",
    "SimulatedFrames",
    "StageTraining",
    "run",
]
