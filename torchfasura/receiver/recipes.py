"""How to build a receiver, from a preset's name, a YAML file or a checkpoint."""

import hashlib
import warnings
from collections.abc import Container, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from torchfasura.core.errors import InputError, unknown
from torchfasura.core.seeding import seeded
from torchfasura.core.tensors import plain_settings
from torchfasura.files.config import known_keys, read_config
from torchfasura.files.modules import build_module, check_plain, module_class, module_spec
from torchfasura.receiver.checkpoints import SUFFIXES, check_suits, load_stage, read_checkpoint
from torchfasura.receiver.presets import PRESETS, SHIPPED, SHIPPED_PREFIX
from torchfasura.scheme import Codebook, Scheme
from torchfasura.stages import SLOTS, NoChannels, NoSymbols
from torchfasura.stages.refiner import makes_own_estimates

SETTINGS = (*SLOTS, "max_rounds", "patience", "min_confidence")
RECIPE_KEYS = ("preset", "receiver", "name", "scheme", "blind")
PLACEHOLDERS = {"channel_estimator": NoChannels, "symbol_estimator": NoSymbols}


@dataclass(frozen=True)
class Recipe:
    """How to build a receiver, in values that a result file can hold.

    Args:
        name: Its label in results.
        settings: Arguments of `Receiver`. A stage is a class path, `{class_path, init_args}`, a
            checkpoint's path, `shipped:NAME` for weights in the package, or a module.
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
        if isinstance(source, nn.Module):
            receiver: Any = source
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
            settings = {k: _untrusted(k, v, path) for k, v in entry["receiver"].items()}
            settings |= {entry["slot"]: str(path)}
            return cls(str(path), settings, entry["scheme"])
        if path.suffix.lower() in (".yaml", ".yml", ".json"):
            return cls._from_mapping(read_config(path), path.stem, path.parent)
        raise unknown("preset", source, PRESETS)

    @classmethod
    def _from_mapping(cls, given: Mapping[str, Any], name: str, folder: Path) -> "Recipe":
        given = _given(known_keys(given, [*SETTINGS, *RECIPE_KEYS], "receiver key"))
        preset = str(given.pop("preset", given.pop("receiver", "paper")))
        if Path(preset).suffix.lower() not in ("", *SUFFIXES):
            raise InputError(f"`preset` takes a preset's name or a checkpoint, got {preset!r}")
        base = cls.of(_beside(preset, folder))
        name, blind = str(given.pop("name", name)), given.pop("blind", False)
        if not isinstance(blind, bool):
            raise InputError(f"`blind` must be true or false, got {blind!r}")
        scheme = given.pop("scheme", base.scheme)
        changes = {key: _beside(value, folder) for key, value in given.items()}
        return cls(name, base.changed(**changes).settings, scheme, blind)

    def check(self, scheme: Scheme) -> None:
        """Refuse a scheme that one of its checkpoints was not trained for."""
        for path in (_checkpoint(self.settings.get(slot)) for slot in SLOTS):
            # Shipped stages work on normalised statistics, and so on any scheme.
            if path is not None and path.parent != SHIPPED:
                check_suits(path, scheme)

    def arguments(self, scheme: Scheme | None = None, skip: Container[str] = ()) -> dict[str, Any]:
        """The arguments of `Receiver`, with each stage built. Untrained weights are seeded."""
        settings = {key: value for key, value in self.settings.items() if key not in skip}
        if scheme is not None:
            replace(self, settings=settings).check(scheme)
        for slot in settings.keys() & SLOTS:
            if path := _checkpoint(settings[slot]):
                settings[slot] = load_stage(path, slot)
            elif not isinstance(settings[slot], nn.Module):
                with seeded():
                    settings[slot] = build_module(settings[slot])
        return settings

    def identity(self) -> dict[str, Any]:
        """All that decides its results, with a checkpoint known by its content."""
        settings = dict(self.settings)
        for slot in settings.keys() & SLOTS:
            settings[slot] = _stage_identity(settings[slot])
        if self.codebook is not None:
            settings["codebook"] = self.codebook.checksum()
        return {**settings, "scheme": self.scheme, "blind": self.blind}

    def changed(self, **changes: Any) -> "Recipe":
        """The same with other settings. None changes nothing."""
        changes = known_keys(_given(changes), SETTINGS, "receiver key")
        settings = self.settings | changes
        if not changes.keys() & {"refiner", *PLACEHOLDERS}:
            return replace(self, settings=settings)
        needed = not makes_own_estimates(_class_of(settings.get("refiner")))
        for slot, placeholder in PLACEHOLDERS.items():
            empty = _class_of(settings.get(slot)) is placeholder
            if empty and needed and slot not in changes:
                del settings[slot]
            elif slot in changes and not (empty or needed):
                warnings.warn(
                    f"the {slot} has no effect, since this refiner makes its own estimates: "
                    "change the refiner too, or start from `paper`",
                    stacklevel=2,
                )
        return replace(self, settings=settings)


Source = str | Path | Mapping[str, Any] | nn.Module | Recipe
"""Anything that `Recipe.of` takes."""


def _given(settings: Mapping[str, Any]) -> dict[str, Any]:
    """An empty value stands for the default."""
    return {key: value for key, value in settings.items() if value is not None}


def _untrusted(key: str, value: Any, path: Path) -> Any:
    """A setting of the receiver in a checkpoint, whose stages may build nothing but modules."""
    return value if key not in SLOTS or _checkpoint(value) else check_plain(value, path)


def _class_of(stage: Any) -> type:
    if path := _checkpoint(stage):
        stage = read_checkpoint(path)["torchfasura"]["stage"]
    named = isinstance(stage, str | Mapping)
    return module_class(module_spec(stage)["class_path"]) if named else type(stage)


def _checkpoint(stage: Any) -> Path | None:
    if isinstance(stage, str) and stage.startswith(SHIPPED_PREFIX):
        name, shipped = stage.removeprefix(SHIPPED_PREFIX), [p.stem for p in SHIPPED.glob("*.pt")]
        if name not in shipped:
            raise unknown("shipped stage", name, shipped)
        return SHIPPED / f"{name}.pt"
    is_path = isinstance(stage, str | Path) and Path(stage).suffix.lower() in SUFFIXES
    return Path(stage) if is_path else None


def _beside(value: Any, folder: Path) -> Any:
    """A checkpoint named in a file is looked for beside that file first."""
    path = _checkpoint(value)
    if path is None or path.parent == SHIPPED:
        return value
    return str(folder / path if (folder / path).exists() else path)


def _stage_identity(stage: Any) -> dict[str, Any]:
    if path := _checkpoint(stage):
        content = read_checkpoint(path)
        return module_spec(content["torchfasura"]["stage"]) | _digest(content["state_dict"])
    if isinstance(stage, nn.Module):
        return {"module": repr(stage), **plain_settings(stage), **_digest(stage.state_dict())}
    return module_spec(stage)


def _digest(weights: Mapping[str, Tensor]) -> dict[str, str]:
    values = b"".join(value.double().cpu().numpy().tobytes() for value in weights.values())
    return {"weights": hashlib.sha256(values).hexdigest()[:16]}
