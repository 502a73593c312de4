"""Which bounds hold for the lines of an experiment, from its configuration."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torchfasura.building.recipes import Recipe
from torchfasura.core.errors import InputError
from torchfasura.experiments.setup import Setup, resolve_scheme
from torchfasura.experiments.thresholds import Threshold
from torchfasura.metrics import any_code_bound


class Sizes(NamedTuple):
    """What the bounds need to know of a scheme."""

    message_bits: int
    channel_uses: int


def bounded_sizes(config: Mapping[str, Any], setup: Setup | None = None) -> dict[str, Sizes]:
    """The sizes of each receiver's scheme. It is empty unless the channel is the bounds' own.

    A configuration knows a codebook file by its checksum alone, so its sizes need the `setup`.
    """
    if config.get("channel") or config.get("poisson"):
        return {}
    sizes = {}
    for name, entry in config["receivers"].items():
        if "system" in entry:
            sizes[name] = Sizes(entry["message_bits"], entry["channel_uses"])
            continue
        if not isinstance(config.get("codebook"), str) or "codebook" in entry:
            try:
                scheme = resolve_scheme(entry.get("scheme") or config.get("scheme"), 1)
            except InputError:  # a later release may know schemes that this one does not
                continue
        elif setup is not None:
            scheme = setup.codebook_for(Recipe(name, {}), 1).scheme
        else:
            continue
        sizes[name] = Sizes(scheme.message_bits, scheme.channel_uses)
    return sizes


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
