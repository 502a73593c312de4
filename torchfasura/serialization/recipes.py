"""Where a receiver comes from: a preset's name, a YAML file, a checkpoint, or the object itself."""

import warnings
from collections.abc import Container, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torchfasura.core.errors import InputError, unknown_name_error
from torchfasura.core.modules import copy_with_changes, own_attributes, registry_of, uncompiled
from torchfasura.core.plain import to_plain
from torchfasura.core.seeding import seeded
from torchfasura.core.tensors import on_device
from torchfasura.learned.tracking.ramps import Tracks
from torchfasura.scheme import Codebook, ResourceGrid, Scheme, System
from torchfasura.serialization.checkpoints import CHECKPOINT_SUFFIXES, LIMITS, Checkpoint
from torchfasura.serialization.class_paths import PlainSpec, check_plain, module_class
from torchfasura.serialization.config import match_keys, read_config
from torchfasura.serialization.preset_table import PRESETS
from torchfasura.serialization.stage_specs import (
    build_stage,
    checkpoint_behind,
    class_of,
    identity_of,
    is_file,
    is_receiver,
    is_weights_alone,
    spec_of,
    split_weights,
    with_arguments,
)
from torchfasura.stages.refiner import STAND_INS, makes_own_estimates
from torchfasura.stages.slots import ALL_SLOTS, SLOTS, SLOTS_HIDDEN_BY_FALLBACK

SETTINGS = (*LIMITS, *ALL_SLOTS)
TRACKING = ("grid", "offset_cycles")  # what every stage that tracks offsets is told
RECIPE_KEYS = ("preset", "receiver", "name", "scheme", "blind", "system")
MODULES = {*ALL_SLOTS, "system"}


@dataclass(frozen=True)
class Recipe:
    """How to come by a receiver. One that exists already is kept, and is never made anew.

    Args:
        name: Its label in results.
        settings: Arguments of `Receiver`, or a whole `system` alone. A stage is anything that
            `build_stage` takes.
        scheme: The transmitter that was chosen for it alone, as for a rival.
        blind: Whether simulations withhold the number of users and the noise variance from it.
        codebook: The codebook that it is bound to, if it was given as an object.
        live: The receiver itself, if it exists. `settings` may change some of its parts.
        checkpoint: The checkpoint that it came from.
    """

    name: str
    settings: dict[str, Any]
    scheme: str | dict[str, Any] | None = None
    blind: bool = False
    codebook: Codebook | None = None
    live: nn.Module | None = None
    checkpoint: Checkpoint | None = field(default=None, compare=False)

    @classmethod
    def of(cls, source: "Source") -> "Recipe":
        """From a preset's name, a YAML file or a mapping like it, a checkpoint, or a receiver."""
        if isinstance(source, Recipe):
            return source
        if isinstance(source, nn.Module):
            return cls._from_module(source)
        if isinstance(source, Mapping):
            return cls._from_mapping(source, "custom", Path())
        if not isinstance(source, str | Path):
            raise InputError(
                f"a receiver is a name, a file or an nn.Module; got {type(source).__name__}"
            )
        path, name = Path(source), str(source).strip().lower().replace("_", "-")
        if name in PRESETS:
            scheme = "pilot-based" if name.startswith("pilot-based") else None
            return cls(name, PRESETS[name], scheme)
        if path.suffix.lower() in CHECKPOINT_SUFFIXES:
            return cls._from_checkpoint(path)
        if path.suffix.lower() in (".yaml", ".yml", ".json"):
            return cls._from_mapping(read_config(path), path.stem, path.parent)
        raise unknown_name_error("preset", source, PRESETS)

    @classmethod
    def _from_module(cls, module: Any) -> "Recipe":
        if isinstance(system := uncompiled(module), System):
            return cls(type(system).__name__, {"system": module})
        if not is_receiver(module):
            raise InputError(
                'a stage needs its slot: give {"refiner": stage} or the like. A whole receiver has '
                "a `codebook`, and is called with (y, noise_variance, users)"
            )
        return cls("custom", _settings_of(module), codebook=module.codebook, live=module)

    @classmethod
    def _from_checkpoint(cls, path: Path) -> "Recipe":
        checkpoint = Checkpoint(path)
        if (whole := checkpoint.whole()) is not None:
            return cls(str(path), _settings_of(whole), live=whole, checkpoint=checkpoint)
        held = dict.fromkeys(checkpoint.stages, str(path))
        others = _given(checkpoint.settings).items()
        settings = {k: _untrusted(k, v, path) for k, v in others if k not in held} | held
        return cls(str(path), _without_stand_ins(settings), checkpoint=checkpoint)

    @classmethod
    def _from_mapping(cls, given: Mapping[str, Any], name: str, folder: Path) -> "Recipe":
        given = _given(match_keys(given, [*SETTINGS, *TRACKING, *RECIPE_KEYS], "receiver key"))
        preset = given.pop("preset", given.pop("receiver", "paper"))
        if not isinstance(preset, nn.Module):
            if Path(preset := str(preset)).suffix.lower() not in ("", *CHECKPOINT_SUFFIXES):
                raise InputError(f"`preset` takes a preset's name or a checkpoint, got {preset!r}")
            preset = _beside(preset, folder)
        base = cls(name, {"system": given.pop("system")}) if "system" in given else cls.of(preset)
        name, blind = str(given.pop("name", name)), given.pop("blind", False)
        if not isinstance(blind, bool):
            raise InputError(f"`blind` must be true or false, got {blind!r}")
        scheme = to_plain(given.pop("scheme", base.scheme))
        if scheme is not None:
            base.require_stages("take a scheme")
        scheme = asdict(scheme) if isinstance(scheme, Scheme) else scheme
        changed = base.changed(**{key: _beside(value, folder) for key, value in given.items()})
        return replace(changed, name=name, scheme=scheme, blind=blind)

    @property
    def is_system(self) -> bool:
        """Whether it is a whole `System`, and no `Receiver`."""
        return "system" in self.settings

    @cached_property
    def checkpoints(self) -> list[Checkpoint]:
        """The one that it came from, and those of its stages."""
        found = [
            self.checkpoint,
            *(checkpoint_behind(self.settings.get(slot)) for slot in ALL_SLOTS),
        ]
        return list({str(each.path): each for each in found if each is not None}.values())

    @property
    def made_for(self) -> Checkpoint | None:
        """The checkpoint whose codebook it takes, if no other is named."""
        return self.checkpoint or next((c for c in self.checkpoints if c.knows_codebook), None)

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
        for checkpoint in self.checkpoints:
            checkpoint.check_suits(scheme)

    def own_codebook(self) -> Codebook:
        """That of the live receiver, or of the checkpoint."""
        self.require_stages("decode a FASURA codebook's signals")
        if self.live is not None:
            return self.live.codebook  # type: ignore[return-value]
        if self.made_for is None:
            raise InputError(f"{self.name} has no codebook of its own: give one")
        return self.made_for.codebook()

    def arguments(self, scheme: Scheme | None = None, skip: Container[str] = ()) -> dict[str, Any]:
        """The arguments of `Receiver`, with each stage built. Untrained weights are seeded."""
        settings = {key: value for key, value in self.settings.items() if key not in skip}
        if scheme is not None:
            replace(self, settings=settings).check(scheme)
        for slot in settings.keys() & MODULES:
            with seeded():
                settings[slot] = build_stage(settings[slot], slot)
        return settings

    def ready_on(self, device: torch.device) -> "Recipe":
        """The same with each stage built. What is on another device is copied, and not moved."""
        settings = self.arguments()
        parts = {key: part for key, part in settings.items() if isinstance(part, nn.Module)}
        parts |= {} if self.live is None else {"live": self.live}
        placed = dict(on_device(nn.ModuleDict(parts), device).items())
        ready = replace(self, live=placed.pop("live", None), settings=settings | placed)
        vars(ready)["checkpoints"] = self.checkpoints
        return ready

    def receiver(self, codebook: Codebook, kind: Any = None) -> Any:
        """The receiver on a codebook. A live one that needs no change is returned as it is.

        Args:
            codebook: The transmitters'.
            kind: The class to make, unless the live receiver is of it. By default `Receiver`.
        """
        self.require_stages("decode a FASURA codebook's signals")
        for checkpoint in self.checkpoints:
            checkpoint.meet(codebook)
        arguments = {"codebook": codebook, **self.arguments()}
        if self.live is None or not isinstance(uncompiled(self.live), kind or nn.Module):
            make = kind or module_class("torchfasura.receiver.Receiver")
            return make(arguments.pop("codebook"), **arguments)
        held = {"codebook": self.live.codebook, **_settings_of(self.live)}
        changes = {key: value for key, value in arguments.items() if held.get(key) != value}
        return copy_with_changes(self.live, changes).to(codebook.device) if changes else self.live

    def build(self, codebook: Codebook) -> Any:
        """The receiver on a codebook, in eval mode."""
        return self.receiver(codebook).eval()

    def identity(self) -> dict[str, Any]:
        """What a result file says of it, with weights known by their content."""
        settings = dict(self.settings)
        for slot in settings.keys() & MODULES:
            settings[slot] = identity_of(settings[slot], slot)
        return {**settings, "scheme": self.scheme, "blind": self.blind}

    def changed(self, **changes: Any) -> "Recipe":
        """The same with other settings. None changes nothing. Weights alone keep the stage."""
        changes = match_keys(_given(changes), [*SETTINGS, *TRACKING], "receiver key")
        if not changes:
            return self
        self.require_stages(f"take a {min(changes)}")
        if self.live is not None and (lacked := [s for s in SLOTS if s not in self.settings]):
            raise InputError(f"{self.name} has no {lacked[0]}, so its parts cannot be changed")
        if told := {key: changes.pop(key) for key in TRACKING if key in changes}:
            return self.changed(**changes)._told(told)
        replaced = {
            s
            for s in changes.keys() & {*SLOTS_HIDDEN_BY_FALLBACK}
            if not is_weights_alone(changes[s])
        }
        if replaced and self.settings.get("fallback"):  # or it would be measured with help
            changes = {"fallback": False} | changes
        for slot in changes.keys() & self.settings.keys() & {*ALL_SLOTS}:
            if is_weights_alone(changes[slot]) and not isinstance(self.settings[slot], nn.Module):
                changes[slot] = spec_of(self.settings[slot], slot) | {"weights": changes[slot]}
        settings = _without_stand_ins(self.settings | to_plain(changes))
        for slot in changes.keys() & settings.keys() & STAND_INS.keys():
            if makes_own_estimates(class_of(settings.get("refiner"), "refiner")):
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
            told["grid"] = ResourceGrid.of(told["grid"]).fields()
        stages = {
            s: with_arguments(self.settings[s], s, to_plain(told)) for s in self.tracking_slots
        }
        return replace(self, settings=self.settings | stages)


Source = str | Path | Mapping[str, Any] | nn.Module | Recipe
"""Anything that `Recipe.of` takes."""
Sources = Source | Sequence[Source]


def _given(settings: Mapping[str, Any]) -> dict[str, Any]:
    """An empty value stands for the default."""
    return {key: value for key, value in settings.items() if value is not None}


def _settings_of(receiver: nn.Module) -> dict[str, Any]:
    held = own_attributes(receiver) | registry_of(receiver, "module")
    held["fallback"] = held.get("fallback") or None
    return _given({key: held.get(key) for key in SETTINGS})


def _without_stand_ins(settings: dict[str, Any]) -> dict[str, Any]:
    """Old files name them, and they would be in the way of a refiner that is put in later."""
    idle = [slot for slot, kind in STAND_INS.items() if class_of(settings.get(slot), slot) is kind]
    if not idle or not makes_own_estimates(class_of(settings.get("refiner"), "refiner")):
        return settings
    return {key: value for key, value in settings.items() if key not in idle}


def _untrusted(key: str, value: Any, path: Path) -> Any:
    """A setting of the receiver in a checkpoint, whose stages may build nothing but modules."""
    if key not in ALL_SLOTS or is_file(value):
        return value
    spec, weights = split_weights(value)
    is_blueprint = isinstance(spec, Mapping) and "edits" in spec
    checked = PlainSpec(spec) if is_blueprint else check_plain(spec, path)
    return checked | _given({"weights": weights})


def _beside(value: Any, folder: Path) -> Any:
    """A checkpoint named in a file is looked for beside that file first."""
    if isinstance(value, Mapping) and "weights" in value:
        return {**value, "weights": _beside(value["weights"], folder)}
    return str(folder / value) if is_file(value) and (folder / value).exists() else value
