"""The receiver's six slots: their contracts, and the classical stage for each."""

from torchfasura.stages.canceller import Canceller, LmmseCanceller
from torchfasura.stages.census import Census, Load
from torchfasura.stages.channel_estimator import ChannelEstimator, NoChannels, PilotLmmse
from torchfasura.stages.decoder import Decoder, PolarDecoder
from torchfasura.stages.detector import Detector, EnergyDetector
from torchfasura.stages.dft_detector import DftAmpDetector
from torchfasura.stages.refiner import Nopice, NoRefiner, Refiner
from torchfasura.stages.symbol_estimator import (
    MaximumRatioCombiner,
    NoSymbols,
    SymbolEstimator,
    SymbolLmmse,
)
from torchfasura.stages.values import (
    Cancelled,
    Candidates,
    Channels,
    Known,
    Outputs,
    Refined,
    Round,
    Words,
)

__all__ = [
    "Cancelled",
    "Canceller",
    "Candidates",
    "Census",
    "ChannelEstimator",
    "Channels",
    "Decoder",
    "Detector",
    "DftAmpDetector",
    "EnergyDetector",
    "Known",
    "LmmseCanceller",
    "Load",
    "MaximumRatioCombiner",
    "NoChannels",
    "NoRefiner",
    "NoSymbols",
    "Nopice",
    "Outputs",
    "PilotLmmse",
    "PolarDecoder",
    "Refined",
    "Refiner",
    "Round",
    "SymbolEstimator",
    "SymbolLmmse",
    "Words",
]
