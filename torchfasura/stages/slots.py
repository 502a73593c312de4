"""The six slots, and the paper's stage in each."""

from torch import nn

from torchfasura.stages.canceller import LmmseCanceller
from torchfasura.stages.channel_estimator import PilotLmmse
from torchfasura.stages.decoder import PolarDecoder
from torchfasura.stages.detector import EnergyDetector
from torchfasura.stages.refiner import Nopice
from torchfasura.stages.symbol_estimator import SymbolLmmse

PAPER_STAGES: dict[str, type[nn.Module]] = {
    "detector": EnergyDetector,
    "channel_estimator": PilotLmmse,
    "symbol_estimator": SymbolLmmse,
    "refiner": Nopice,
    "decoder": PolarDecoder,
    "canceller": LmmseCanceller,
}
"""For each slot, the class of the stage that the FASURA paper uses there."""
SLOTS = tuple(PAPER_STAGES)
"""The names of the six slots, in the order in which a round runs them."""
ALL_SLOTS = ("front_end", *SLOTS)
"""The name of the optional front end, followed by the names of the six slots."""
SLOTS_HIDDEN_BY_FALLBACK = ("detector", "refiner", "decoder")
"""The slots whose faults a fallback to the paper's stages could hide."""
