"""How to build a receiver, from a preset's name, a YAML file or a checkpoint."""

import warnings
from collections.abc import Container, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from torch import nn

from torchfasura.building.checkpoints import (
    LIMITS,
    SUFFIXES,
    check_suits,
    read_checkpoint,
    saved_stages,
)
from torchfasura.building.presets import PRESETS
from torchfasura.building.sources import (
    build_stage,
    class_of,
    identity_of,
    is_file,
    is_weights_alone,
    spec_of,
    split_weights,
    with_arguments,
)
from torchfasura.core.errors import InputError, unknown
from torchfasura.core.plain import plain
from torchfasura.core.seeding import seeded
from torchfasura.files.config import known_keys, read_config
from torchfasura.files.modules import PlainSpec, check_plain, module_class
from torchfasura.learned.tracking.ramps import Tracks
from torchfasura.scheme import Codebook, ResourceGrid, Scheme, System
from torchfasura.stages import SLOTS, NoChannels, NoSymbols
from torchfasura.stages.refiner import makes_own_estimates

SETTINGS = (*SLOTS, *LIMITS)
TRACKING = ("grid", "offset_cycles")  # what every stage that tracks offsets is told
RECIPE_KEYS = ("preset", "receiver", "name", "scheme", "blind", "system")
MODULES = {*SLOTS, "system"}
PLACEHOLDERS = {"channel_estimator": NoChannels, "symbol_estimator": NoSymbols}


@dataclass(frozen=True)
class Recipe:
    """How to build a receiver, in values that a result file can hold.

    Args:
        name: Its label in results.
        settings: Arguments of `Receiver`, or a whole `system` alone. A stage
            is anything that `build_stage` takes.
        scheme: The transmitter that it brings, if it needs its own.
        blind: Whether simulations withhold the number of users and the noise variance from it.
        codebook: The codebook that it is bound to, if it came from a `Receiver`.
    """

    name: str
    settings: dict[str, Any]
    scheme: str | dict[str, Any] | None = None
    blind: bool = False
    codebook: Codebook | None = None

    @classmethod
    def of(cls, source: "Source") -> "Recipe":
        """From a preset's name, a YAML file or a mapping like it, a checkpoint, or a receiver."""
        if isinstance(source, Recipe):
            return source
        if isinstance(source, System):
            return cls(type(source).__name__, {"system": source})
        if isinstance(source, nn.Module):
            receiver: Any = source
            if not hasattr(source, "canceller"):
                raise InputError('a stage needs its slot: give {"refiner": stage} or the like')
            settings, book = _given({k: getattr(receiver, k) for k in SETTINGS}), receiver.codebook
            return cls("custom", settings, asdict(book.scheme), codebook=book)
        if isinstance(source, Mapping):
            return cls._from_mapping(source, "custom", Path())
        path, name = Path(source), str(source).strip().lower().replace("_", "-")
        if name in PRESETS:
            return cls(
                name, PRESETS[name], "pilot-based" if name.startswith("pilot-based") else None
            )
        if path.suffix.lower() in SUFFIXES:
            entry = read_checkpoint(path)["torchfasura"]
            held = dict.fromkeys(saved_stages(path), str(path))
            others = _given(entry["receiver"]).items()
            settings = {k: _untrusted(k, v, path) for k, v in others if k not in held}
            return cls(str(path), settings | held, entry["scheme"])
        if path.suffix.lower() in (".yaml", ".yml", ".json"):
            return cls._from_mapping(read_config(path), path.stem, path.parent)
        raise unknown("preset", source, PRESETS)

    @classmethod
    def _from_mapping(cls, given: Mapping[str, Any], name: str, folder: Path) -> "Recipe":
        given = _given(known_keys(given, [*SETTINGS, *TRACKING, *RECIPE_KEYS], "receiver key"))
        preset = str(given.pop("preset", given.pop("receiver", "paper")))
        if Path(preset).suffix.lower() not in ("", *SUFFIXES):
            raise InputError(f"`preset` takes a preset's name or a checkpoint, got {preset!r}")
        base = cls.of(_beside(preset, folder))
        if "system" in given:
            base = cls(name, {"system": given.pop("system")})
        name, blind = str(given.pop("name", name)), given.pop("blind", False)
        if not isinstance(blind, bool):
            raise InputError(f"`blind` must be true or false, got {blind!r}")
        scheme = plain(given.pop("scheme", base.scheme))
        scheme = asdict(scheme) if isinstance(scheme, Scheme) else scheme
        changes = {key: _beside(value, folder) for key, value in given.items()}
        return cls(name, base.changed(**changes).settings, scheme, blind)

    @property
    def is_system(self) -> bool:
        """Whether it is a whole `System`, and no `Receiver`."""
        return "system" in self.settings

    def require_stages(self, purpose: str) -> None:
        """Refuse a whole system for a `purpose` that needs FASURA's stages or codebook."""
        if self.is_system:
            raise InputError(
                f"{self.name} is a whole scheme with its own signals, and has none of FASURA's "
                f"pilots, polar code or stages, so it cannot {purpose}: use it as it is in "
                "simulate, sweep or compare"
            )

    def check(self, scheme: Scheme) -> None:
        """Refuse a scheme that one of its checkpoints was not trained for."""
        self.require_stages("decode a FASURA codebook's signals")
        for source in filter(is_file, map(self.settings.get, SLOTS)):
            check_suits(str(source), scheme)

    def arguments(self, scheme: Scheme | None = None, skip: Container[str] = ()) -> dict[str, Any]:
        """The arguments of `Receiver`, with each stage built. Untrained weights are seeded."""
        settings = {key: value for key, value in self.settings.items() if key not in skip}
        if scheme is not None:
            replace(self, settings=settings).check(scheme)
        for slot in settings.keys() & MODULES:
            with seeded():
                settings[slot] = build_stage(settings[slot], slot)
        return settings

    def build(self, codebook: Codebook) -> Any:
        return module_class("torchfasura.Receiver").preset(self, codebook).eval()  # type: ignore

    def identity(self) -> dict[str, Any]:
        """All that decides its results, with a checkpoint known by its content."""
        settings = dict(self.settings)
        for slot in settings.keys() & MODULES:
            settings[slot] = identity_of(settings[slot], slot)
        if self.codebook is not None:
            settings["codebook"] = self.codebook.checksum()
        return {**settings, "scheme": self.scheme, "blind": self.blind}

    def changed(self, **changes: Any) -> "Recipe":
        """The same with other settings. None changes nothing. Weights alone keep the stage."""
        changes = known_keys(_given(changes), [*SETTINGS, *TRACKING], "receiver key")
        if changes:
            self.require_stages(f"take a {min(changes)}")
        if told := {key: changes.pop(key) for key in TRACKING if key in changes}:
            return self.changed(**changes)._told(told)
        for slot in changes.keys() & self.settings.keys() & {*SLOTS}:
            if is_weights_alone(changes[slot]) and not isinstance(self.settings[slot], nn.Module):
                changes[slot] = spec_of(self.settings[slot], slot) | {"weights": changes[slot]}
        settings = self.settings | plain(changes)
        if not changes.keys() & {"refiner", *PLACEHOLDERS}:
            return replace(self, settings=settings)
        needed = not makes_own_estimates(class_of(settings.get("refiner"), "refiner"))
        for slot, placeholder in PLACEHOLDERS.items():
            empty = class_of(settings.get(slot), slot) is placeholder
            if empty and needed and slot not in changes:
                del settings[slot]
            elif slot in changes and not (empty or needed):
                warnings.warn(
                    f"the {slot} has no effect, since this refiner makes its own estimates: "
                    "change the refiner too, or start from `paper`",
                    stacklevel=2,
                )
        return replace(self, settings=settings)

    @property
    def tracking_slots(self) -> list[str]:
        """The slots whose stages track offsets over a grid."""
        return [s for s in SLOTS if issubclass(class_of(self.settings.get(s), s), Tracks)]

    def _told(self, told: dict[str, Any]) -> "Recipe":
        if not self.tracking_slots:
            raise InputError(
                f"{self.name} tracks no offsets, so takes no {min(told)}: use tracking"
            )
        if "grid" in told:
            told["grid"] = asdict(ResourceGrid.of(told["grid"]))
        stages = {s: with_arguments(self.settings[s], s, plain(told)) for s in self.tracking_slots}
        return replace(self, settings=self.settings | stages)


Source = str | Path | Mapping[str, Any] | nn.Module | Recipe
"""Anything that `Recipe.of` takes."""
Sources = Source | Sequence[Source]


def _given(settings: Mapping[str, Any]) -> dict[str, Any]:
    """An empty value stands for the default."""
    return {key: value for key, value in settings.items() if value is not None}


def _untrusted(key: str, value: Any, path: Path) -> Any:
    """A setting of the receiver in a checkpoint, whose stages may build nothing but modules."""
    if key not in SLOTS or is_file(value):
        return value
    spec, weights = split_weights(value)
    return PlainSpec(check_plain(spec, path) | _given({"weights": weights}))


def _beside(value: Any, folder: Path) -> Any:
    """A checkpoint named in a file is looked for beside that file first."""
    if isinstance(value, Mapping) and "weights" in value:
        return {**value, "weights": _beside(value["weights"], folder)}
    return str(folder / value) if is_file(value) and (folder / value).exists() else value
