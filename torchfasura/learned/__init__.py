"""Unfolded and neural stages. Untrained, each is the classical message-passing algorithm."""

from torchfasura.learned.detector import UnfoldedDetector
from torchfasura.learned.neural_detector import NeuralDetector
from torchfasura.learned.neural_refiner import NeuralRefiner
from torchfasura.learned.refiner import UnfoldedRefiner
from torchfasura.learned.tracking_canceller import TrackingCanceller
from torchfasura.learned.tracking_detector import TrackingDetector
from torchfasura.learned.tracking_refiner import TrackingRefiner

__all__ = [
    "NeuralDetector",
    "NeuralRefiner",
    "TrackingCanceller",
    "TrackingDetector",
    "TrackingRefiner",
    "UnfoldedDetector",
    "UnfoldedRefiner",
]
