"""Which bounds hold for the lines of an experiment, from its configuration."""

from typing import NamedTuple

from torchfasura.experiments.store.results import Results
from torchfasura.experiments.thresholds import Threshold
from torchfasura.metrics import any_code_bound


class Sizes(NamedTuple):
    """What the bounds need to know of a scheme."""

    message_bits: int
    channel_uses: int


def sizes_in(results: Results) -> dict[str, Sizes]:
    """The sizes of each receiver's scheme. It is empty unless the channel is the bounds' own."""
    if results.config.get("channel") or results.config.get("poisson"):
        return {}
    senders = {name: each.sender for name, each in results.described.items()}
    return {
        name: Sizes(bits, length) for name, (_, bits, length) in senders.items() if bits and length
    }


def distance_db(
    threshold: Threshold | None, sizes: Sizes | None, users: int, antennas: int, target: float
) -> float | None:
    """How far a threshold is above the bound for any code, or None if either is not known."""
    if threshold is None or threshold.ebn0_db is None or sizes is None or not users:
        return None
    distance = threshold.ebn0_db - any_code_bound(sizes.message_bits, antennas, users, target)
    return distance if distance < float("inf") else None


def worded(distance: float | None) -> str:
    """For a table."""
    return "" if distance is None else f"{distance:.2f} dB"
