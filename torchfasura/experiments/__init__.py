"""Monte Carlo runs, threshold searches, comparisons and diagnosis."""

from torchfasura.experiments.checklist import check_stage
from torchfasura.experiments.comparison import Comparison, compare
from torchfasura.experiments.device_check import check_device
from torchfasura.experiments.diagnosis import Diagnosis, diagnose
from torchfasura.experiments.prediction import Prediction, predict
from torchfasura.experiments.results import Point, Results
from torchfasura.experiments.setup import Setup
from torchfasura.experiments.simulation import Simulation, simulate
from torchfasura.experiments.sweeps import Sweep, sweep
from torchfasura.experiments.thresholds import Search, Threshold

__all__ = [
    "Comparison",
    "Diagnosis",
    "Point",
    "Prediction",
    "Results",
    "Search",
    "Setup",
    "Simulation",
    "Sweep",
    "Threshold",
    "check_device",
    "check_stage",
    "compare",
    "diagnose",
    "predict",
    "simulate",
    "sweep",
]
