"""Unfolded and neural stages. Untrained, each is the classical message-passing algorithm.

AMP is approximate message passing, and MMV-AMP is AMP on all antennas together. A stage built from
its class is untrained: `Receiver.preset` loads the shipped weights.

In shapes, `...` stands for the frames of a batch, C for candidates, D for decoded users and M for
antennas. The other letters are the sizes of `torchfasura.scheme.Scheme`. Logits and log odds are in
nats.
"""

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
