"""The scorecard's scenarios. Any change to them is a new version of the card."""

from dataclasses import dataclass
from typing import Any

from torchfasura.experiments.setup import Effects
from torchfasura.experiments.thresholds import Search
from torchfasura.scheme import Scheme
from torchfasura.serialization.codebooks import SchemeLike

CARD_VERSION = 1
CARD_SEED = 2202_11042  # of the frames. No other experiment of ours has it.


@dataclass(frozen=True)
class Scenario:
    """One row of conditions, on the scheme's codebook of seed 0.

    Args:
        name: For `only`, and for its result file.
        users: K.
        antennas: M.
        ebn0_db: Where P_e is measured, and where a search for the threshold begins.
        frames: At that Eb/N0, and at each point of a search.
        scheme: The transmitter.
        channel: Effects on top of Rayleigh fading.
        best: Our best preset for it.
    """

    name: str
    users: int
    antennas: int
    ebn0_db: float
    frames: int
    scheme: SchemeLike = "paper"
    channel: Effects = ()
    best: str = "best"

    @property
    def search(self) -> Search:
        """How its thresholds are found."""
        frames = max(self.frames, 3)
        limits = self.ebn0_db - 8, self.ebn0_db + 8
        return Search(0.05, 0.2, self.ebn0_db, *limits, least_frames=frames, most_frames=frames)


def _effect(name: str, **arguments: Any) -> Effects:
    return ({"class_path": f"torchfasura.channel.{name}", "init_args": arguments},)


SHORT_FRAME = Scheme(64, 12, 640, 256, 3, 256, 12)
SPREAD, ONE_BIT = _effect("PowerSpread", deviation_db=6), _effect("Adc", bits=1)
CORRELATED = _effect("AntennaCorrelation", correlation=0.7)
# Each Eb/N0 is one at which our best preset still makes errors, and was chosen on other frames.
SCENARIOS = {
    scenario.name: scenario
    for scenario in (
        Scenario("paper-100", 100, 50, -13.0, 20),
        Scenario("paper-400", 400, 50, -12.6, 8),
        Scenario("paper-800", 800, 50, -12.1, 5),
        Scenario("100-antennas", 400, 100, -14.6, 5),
        Scenario("8-antennas", 100, 8, -4.8, 20),
        Scenario("short-frame", 50, 50, -11.7, 40, SHORT_FRAME),
        Scenario("power-spread", 100, 50, -4.5, 20, channel=SPREAD),
        Scenario("correlated", 100, 50, -12.7, 20, channel=CORRELATED),
        Scenario("1-bit", 100, 50, -10.2, 20, channel=ONE_BIT),
        Scenario("ofdm-offsets", 100, 50, -12.8, 16, channel=_effect("Offsets"), best="tracking"),
        Scenario("cell-free", 100, 98, -6.0, 16, "cell-free", _effect("CellFree"), "cell-free"),
    )
}
