"""Unfolded and neural stages. Untrained, each is the classical message-passing algorithm."""

from torchfasura.learned.detector import UnfoldedDetector
from torchfasura.learned.neural_detector import NeuralDetector
from torchfasura.learned.neural_refiner import NeuralRefiner
from torchfasura.learned.refiner import UnfoldedRefiner

__all__ = ["NeuralDetector", "NeuralRefiner", "UnfoldedDetector", "UnfoldedRefiner"]
