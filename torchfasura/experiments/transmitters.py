"""Names for the transmitters of results, so that a figure can tell them apart."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchfasura.core.errors import InputError
from torchfasura.experiments.setup import resolve_scheme
from torchfasura.scheme import Scheme
from torchfasura.scheme.sizes import SCHEMES


def transmitter_name(config: Mapping[str, Any]) -> str:
    """The nearest named scheme and the fields that differ from it, or a codebook's checksum."""
    if isinstance(checksum := config.get("codebook"), str):
        return f"codebook {checksum[:8]}"
    if isinstance(given := config.get("scheme") or "paper", str):
        return given
    try:
        changes = {name: _changes(given, name, config["users"]) for name in SCHEMES}
    except InputError:  # a later release may know fields that this one does not
        return str(given)
    name = min(changes, key=lambda name: len(changes[name]))
    listed = ", ".join(f"{key}={value}" for key, value in sorted(changes[name].items()))
    return f"{name} ({listed})" if listed else name


def _changes(given: dict[str, Any], name: str, loads: Sequence[int]) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    for users in loads:  # a named scheme's fields depend on the load
        ours, named = vars(resolve_scheme(given, users)), vars(Scheme.named(name, users))
        changes |= {key: ours.get(key) for key in ours | named if ours.get(key) != named.get(key)}
    return changes
