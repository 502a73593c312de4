"""What a result file records of each receiver, and whether two records are of the same receiver."""

from collections.abc import Iterator
from contextlib import suppress
from enum import Enum, auto
from typing import Any, NamedTuple

from torchfasura.core.errors import InputError
from torchfasura.serialization.class_paths import import_stored_class

# Stages that older files list in a receiver's settings, although they never affected its counts.
_UNUSED_STAGES = {
    "channel_estimator": ["torchfasura.stages.NoChannels"],
    "symbol_estimator": ["torchfasura.stages.NoSymbols", "torchfasura.stages.SymbolLmmse"],
}


class TransmitterInfo(NamedTuple):
    """A transmitter, as reports and result files describe it.

    Attributes:
        name: The name that reports show.
        message_bits: Bits in a message (B), or None if an old file does not say.
        channel_uses: Complex samples in a frame (n), or None if an old file does not say.
    """

    name: str
    message_bits: int | None = None
    channel_uses: int | None = None


class Description(NamedTuple):
    """One receiver's entry in a result file.

    Attributes:
        identity: The receiver's settings, as a receiver file would give them.
        made_by: Revisions of our code, and fingerprints of the caller's objects. None if unknown.
        transmitter: The transmitter on which the receiver was measured.
        source: The digest of the torchfasura source that took the fingerprints.
    """

    identity: dict[str, Any]
    made_by: dict[str, Any] | None
    transmitter: TransmitterInfo
    source: str | None

    def made_by_entries(self, prefix: str) -> dict[str, Any]:
        """Return the entries of `made_by` whose keys begin with `prefix`."""
        return {key: value for key, value in (self.made_by or {}).items() if key.startswith(prefix)}

    @property
    def takes_any_codebook(self) -> bool:
        """Whether the receiver uses the experiment's transmitter, having no scheme of its own."""
        return "system" not in self.identity and self.identity.get("scheme") is None

    @property
    def has_fingerprints(self) -> bool:
        """Whether the counts depend on an object that the settings do not describe in full."""
        return any(isinstance(value, str) for value in (self.made_by or {}).values())


class Recheck(Enum):
    """Which stored frames must decode to the same counts again, before a run may use them.

    `HARDEST` stands for the few frames that have the most borderline users.
    """

    NONE = auto()
    HARDEST = auto()
    ALL = auto()


def recheck_needed(stored: Description, now: Description, error_prefix: str) -> Recheck:
    """Decide which stored frames of a receiver must be decoded again before they are reused.

    Fingerprints are comparable only if the same torchfasura source took them. Across releases or
    edits of that source, the frames themselves must show that the receiver is the same. They must
    also do so for any object of the caller's, whose code can read what no fingerprint sees.

    Args:
        stored: The receiver that made the stored frames.
        now: The receiver of this run.
        error_prefix: The start of an error's text, which names the file and the receiver.

    Raises:
        InputError: If the frames come from other settings, another transmitter or other code.
    """
    is_comparable = stored.source == now.source
    old, new = (
        description.identity if is_comparable else _settings_in_use(description)
        for description in (stored, now)
    )
    changed_settings = list(differing_keys(old, new))
    changed_code = list(differing_keys(stored.made_by or {}, now.made_by or {}))
    transmitter_changed = stored.transmitter.name != now.transmitter.name and "system" not in new
    changed_revisions = list(
        differing_keys(stored.made_by_entries("revision"), now.made_by_entries("revision"))
    )
    if stored.made_by is not None and changed_revisions:
        changed_settings = []
        changed_code = changed_revisions
    elif not is_comparable and now.has_fingerprints:
        has_changed = changed_settings or changed_code or transmitter_changed
        return Recheck.ALL if has_changed else Recheck.HARDEST
    elif not is_comparable and not (changed_settings or transmitter_changed):
        return Recheck.ALL if changed_code else Recheck.HARDEST
    fix = "choose another file, or give this receiver another `name`"
    if changed_settings:
        raise InputError(
            f"{error_prefix} with another configuration (it differs in "
            f"{', '.join(changed_settings)}): {fix}"
        )
    if transmitter_changed:
        raise InputError(
            f"{error_prefix} on another transmitter ({stored.transmitter.name}, and not "
            f"{now.transmitter.name}): "
            "choose another file, or name that one with --scheme and --codebook-seed"
        )
    if changed_code:
        raise InputError(
            f"{error_prefix} from other code or weights (it differs in "
            f"{', '.join(changed_code)}): {fix}"
        )
    return Recheck.HARDEST if now.has_fingerprints else Recheck.NONE


def descriptions_in_run(
    run: dict[str, Any], from_header: dict[str, Description]
) -> dict[str, Description]:
    """Read the description of each receiver from the `run` line of a result file.

    A file of version 1 has only `made_by` on that line, and the rest comes `from_header`.
    """
    made_by = run.get("made_by") or {}
    if "receivers" not in run:
        return {
            name: description._replace(made_by=made_by.get(name))
            for name, description in from_header.items()
        }
    return {
        name: Description(
            identity, made_by.get(name), TransmitterInfo(**run["transmitters"][name]), run["source"]
        )
        for name, identity in run["receivers"].items()
    }


def have_same_origin(first: Description, second: Description) -> bool:
    """Return True if both have the same transmitter, code revisions and fingerprints."""
    is_system = "system" in first.identity
    same_transmitter = first.transmitter.name == second.transmitter.name or is_system
    return same_transmitter and (first.made_by or {}) == (second.made_by or {})


def differing_keys(old: Any, new: Any, prefix: str = "") -> Iterator[str]:
    """Yield the dotted keys, such as `decoder.init_args`, at which two configurations differ."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in sorted(old.keys() | new.keys()):
            yield from differing_keys(old.get(key), new.get(key), f"{prefix}.{key}".lstrip("."))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        if any(any(differing_keys(a, b, prefix)) for a, b in zip(old, new, strict=True)):
            yield prefix
    elif old != new and not (prefix.endswith("class_path") and _are_same_class(old, new)):
        yield prefix


def _settings_in_use(description: Description) -> dict[str, Any]:
    """Return a receiver's settings without the stages that never affected its counts."""

    def is_unused(slot: str, stage: Any) -> bool:
        has_no_arguments = slot in _UNUSED_STAGES and stage.get("init_args") == {}
        return has_no_arguments and any(
            _are_same_class(stage["class_path"], path) for path in _UNUSED_STAGES[slot]
        )

    return {key: value for key, value in description.identity.items() if not is_unused(key, value)}


def _are_same_class(*paths: object) -> bool:
    """Return True if all paths lead to one torchfasura class, which may have moved."""
    with suppress(InputError):
        if all(str(path).startswith("torchfasura.") for path in paths):
            return len({import_stored_class(str(path)) for path in paths}) == 1
    return False
