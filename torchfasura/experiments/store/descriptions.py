"""What a result file knows of each receiver, and whether two descriptions are of the same one."""

from collections.abc import Iterator
from contextlib import suppress
from enum import Enum, auto
from typing import Any, NamedTuple

from torchfasura.core.errors import InputError
from torchfasura.serialization.class_paths import quiet_class

# Older files name these, though they never decided anything.
_IDLE = {
    "channel_estimator": ["torchfasura.stages.NoChannels"],
    "symbol_estimator": ["torchfasura.stages.NoSymbols", "torchfasura.stages.SymbolLmmse"],
}


class Sender(NamedTuple):
    """A transmitter in a report. Its sizes are None if an old file does not tell them."""

    name: str
    message_bits: int | None = None
    channel_uses: int | None = None


class Description(NamedTuple):
    """One receiver's entry in a result file."""

    identity: dict[str, Any]
    """Its settings, as a config would give them."""
    made_by: dict[str, Any] | None
    """Revisions of our code, and fingerprints of the user's objects. None if it is not known."""
    sender: Sender
    source: str | None
    """The digest of our source that took those fingerprints."""

    def entries(self, prefix: str) -> dict[str, Any]:
        """Those of `made_by` that begin so."""
        return {key: v for key, v in (self.made_by or {}).items() if key.startswith(prefix)}

    @property
    def takes_any_codebook(self) -> bool:
        """Whether its transmitter is the experiment's, and not one that was chosen for it."""
        return "system" not in self.identity and self.identity.get("scheme") is None

    @property
    def has_fingerprints(self) -> bool:
        """Whether an object decides its counts, of which no configuration says all."""
        return any(isinstance(value, str) for value in (self.made_by or {}).values())


class Proof(Enum):
    """Which stored frames must decode to the same counts again, before a run may use them."""

    NONE = auto()
    HARDEST = auto()
    ALL = auto()


def proof_needed(stored: Description, now: Description, held_as: str) -> Proof:
    """What it takes to go on with stored frames. Raises if they are of something else.

    Fingerprints are comparable only if the same source took them. Across releases or edits of our
    source, the frames themselves must show that the receiver is the same. So they must for any
    object of the user's, whose code can read what no fingerprint sees.
    """
    is_comparable = stored.source == now.source
    old, new = (each.identity if is_comparable else _essential(each) for each in (stored, now))
    settings = list(differences(old, new))
    code = list(differences(stored.made_by or {}, now.made_by or {}))
    moved = stored.sender.name != now.sender.name and "system" not in new
    revised = list(differences(stored.entries("revision"), now.entries("revision")))
    if stored.made_by is not None and revised:
        settings, code = [], revised
    elif not is_comparable and now.has_fingerprints:
        return Proof.ALL if settings or code or moved else Proof.HARDEST
    elif not is_comparable and not (settings or moved):
        return Proof.ALL if code else Proof.HARDEST
    fix = "choose another file, or give this receiver another `name`"
    if settings:
        raise InputError(
            f"{held_as} with another configuration (it differs in {', '.join(settings)}): {fix}"
        )
    if moved:
        raise InputError(
            f"{held_as} on another transmitter ({stored.sender.name}, and not {now.sender.name}): "
            "choose another file, or name that one with --scheme and --codebook-seed"
        )
    if code:
        raise InputError(
            f"{held_as} from other code or weights (it differs in {', '.join(code)}): {fix}"
        )
    return Proof.HARDEST if now.has_fingerprints else Proof.NONE


def differences(old: Any, new: Any, prefix: str = "") -> Iterator[str]:
    """The keys under which two configurations differ."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in sorted(old.keys() | new.keys()):
            yield from differences(old.get(key), new.get(key), f"{prefix}.{key}".lstrip("."))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        if any(any(differences(a, b, prefix)) for a, b in zip(old, new, strict=True)):
            yield prefix
    elif old != new and not (prefix.endswith("class_path") and _one_class(old, new)):
        yield prefix


def _essential(description: Description) -> dict[str, Any]:
    def is_idle(slot: str, stage: Any) -> bool:
        plain = slot in _IDLE and stage.get("init_args") == {}
        return plain and any(_one_class(stage["class_path"], path) for path in _IDLE[slot])

    return {key: value for key, value in description.identity.items() if not is_idle(key, value)}


def _one_class(*paths: object) -> bool:
    """Whether these are paths to the same class of ours, which may have moved."""
    with suppress(InputError):
        if all(str(path).startswith("torchfasura.") for path in paths):
            return len({quiet_class(str(path)) for path in paths}) == 1
    return False
