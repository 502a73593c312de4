"""Reading checkpoints. They hold plain values and tensors, and `docs/training.md` their format."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchfasura.core.errors import InputError, warn_caller
from torchfasura.core.limits import MAX_ARRAY_BYTES
from torchfasura.core.modules import load_uncompiled_state_dict, uncompiled_key
from torchfasura.files.text import existing
from torchfasura.scheme import Codebook, Scheme
from torchfasura.serialization import old_checkpoints
from torchfasura.serialization._object_format.rebuilding import rebuild
from torchfasura.serialization.class_paths import PlainSpec
from torchfasura.serialization.codebooks import CodebookId, resolve_scheme
from torchfasura.serialization.fingerprints import constants_of
from torchfasura.serialization.partial_weights import fitted
from torchfasura.serialization.preset_table import SHIPPED, locate

RECEIVER_VERSION = 3
CHECKPOINT_SUFFIXES = (".ckpt", ".pt", ".pth")
STAGES_PREFIX = "stages."
LOOP_SETTINGS = ("max_rounds", "patience", "min_confidence", "fallback", "antennas_per_point")
SIZES = ("message_bits", "channel_uses", "pilots")  # a stage is tied to these, and to nothing else
_FIELDS: dict[int, dict[str, type]] = old_checkpoints.FIELDS | {
    RECEIVER_VERSION: {"stages": dict, "scheme": dict, "receiver": dict, "weights": dict}
}


class SavedStage(NamedTuple):
    """A stage in a checkpoint."""

    blueprint: dict[str, Any]
    weights: dict[str, Tensor]


class Checkpoint:
    """A checkpoint of any version. Nothing is built until it is asked for.

    Attributes:
        stages: Those with weights or with parts of their own, by slot.
        settings: The receiver's other arguments.
        weights: All of them, by their keys in the receiver's `state_dict`.
    """

    def __init__(self, path: str | Path, content: Any = None) -> None:
        content = _check_content(read_tensors(path) if content is None else content, path)
        entry, state = content["torchfasura"], content["state_dict"]
        if entry["version"] < RECEIVER_VERSION:
            entry = old_checkpoints.upgraded(entry, state)
        self.path, self.entry, self.settings = path, entry, entry["receiver"]
        trained = _under(STAGES_PREFIX, {uncompiled_key(key): v for key, v in state.items()})
        self.weights = entry["weights"] | trained
        self.stages = {
            slot: SavedStage(PlainSpec(plan), _under(f"{slot}.", self.weights))
            for slot, plan in entry["stages"].items()
        }
        self.is_shipped = locate(path).parent == SHIPPED  # those work on any scheme

    @property
    def knows_codebook(self) -> bool:
        """Whether it says which codebook it was made for."""
        return "codebook" in self.entry and not self.is_shipped

    @property
    def scheme(self) -> Scheme:
        """The scheme that it was made for."""
        return resolve_scheme(self.entry["scheme"], 0)

    @cached_property
    def codebook_id(self) -> CodebookId:
        """The codebook that it was made for, or that of seed 0 if it does not say."""
        saved = self.entry.get("codebook", {"seed": 0})
        if "seed" in saved:
            return CodebookId(self.scheme, saved["seed"])
        return CodebookId.of(self.codebook())

    def codebook(self) -> Codebook:
        """A new object of that codebook."""
        if "seed" in (saved := self.entry.get("codebook", {"seed": 0})):
            return Codebook(self.scheme, saved["seed"])
        built: Any = self._built(saved, _under("codebook.", self.weights))
        return built

    def saved_stage(self, slot: str | None) -> SavedStage:
        """The stage for `slot` or, with no slot named, the only one with weights."""
        trained = [stage for stage in self.stages.values() if stage.weights]
        if slot is None and len(trained) == 1:
            return trained[0]
        if slot not in self.stages:
            held = " and ".join(f"a {name}" for name in self.stages) or "no trained stage"
            fix = f", not a {slot}: put it in that slot" if slot else ": name the slot"
            raise InputError(f"{self.path} holds {held}{fix}")
        return self.stages[slot]

    def stage(self, slot: str) -> nn.Module:
        """A new module of the stage for `slot`, in eval mode."""
        return self._built(*self.saved_stage(slot))

    def whole(self) -> nn.Module | None:
        """The receiver, if there is more to it than `Receiver` of its stages and settings."""
        if (plan := self.entry.get("whole")) is None:
            return None
        parts = {slot: self.stage(slot) for slot in self.stages} | {"codebook": self.codebook()}
        return self._built(plan, self.weights, parts)

    def check_scheme(self, scheme: Scheme) -> None:
        """Refuse a scheme of another kind than it was trained for."""
        for size in () if self.is_shipped else SIZES:
            if (trained := self.entry["scheme"].get(size)) != getattr(scheme, size):
                raise InputError(
                    f"{self.path} was trained for a scheme with {size} {trained}, not "
                    f"{getattr(scheme, size)}: choose that scheme, or train for this one"
                )

    def check_codebook(self, codebook: Codebook) -> None:
        """Refuse a codebook that it cannot run on, and warn of any but its own."""
        self.check_scheme(codebook.scheme)
        if not self.knows_codebook:
            return
        try:
            own: object = self.codebook_id
        except InputError:  # whose class need not be here, if it is not to be used
            own = self.entry["codebook"]["class_path"]
        if own != (given := CodebookId.of(codebook)):
            warn_caller(
                f"{self.path} was made for another codebook ({own}) than it now runs on ({given}), "
                "and may do worse there: to keep its own, name no scheme, seed or codebook"
            )

    def _built(self, plan: Mapping[str, Any], weights: Mapping[str, Any], parts: Any = None) -> Any:
        module = _loaded(rebuild(plan, self.path, parts), weights).eval()
        saved = self.entry.get("constants")
        for name, now in constants_of(module).items() if saved else ():
            if saved.get(name, now) != now:
                warn_caller(
                    f"{name} was {saved[name]} when {self.path} was saved, and is now {now}: set "
                    "it back, to get the same receiver"
                )
        return module


def read_tensors(path: str | Path) -> Any:
    """What `torch.save` wrote, read without unpickling anything but tensors and plain values."""
    path = existing(locate(path), MAX_ARRAY_BYTES)
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # a damaged archive fails in many ways
        raise InputError(
            f"{path} is truncated, damaged or holds more than weights: copy or train it again"
        ) from None


def is_state_dict(value: Any) -> bool:
    """Whether this is a module's weights, and nothing else."""
    return isinstance(value, Mapping) and all(isinstance(v, Tensor) for v in value.values())


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    """A checkpoint's content, once its version and its fields are checked."""
    return _check_content(read_tensors(path), path)


def weights_alone_error(path: str | Path) -> InputError:
    """The error for a file of weights that was given where a checkpoint is needed."""
    return InputError(
        f"{path} holds weights alone: give their class too, as "
        f"{{class_path: package.Class, weights: {path}}}"
    )


def _check_content(content: Any, path: str | Path) -> dict[str, Any]:
    """Return what was read from `path`, if it is a whole checkpoint of a known version."""
    if is_state_dict(content):
        raise weights_alone_error(path)
    entry = content.get("torchfasura") if isinstance(content, dict) else None
    if not isinstance(entry, dict) or "state_dict" not in content:
        raise InputError(f"{path} is not a checkpoint written by torchfasura")
    if (version := entry.get("version")) not in (*_FIELDS,):
        raise InputError(f"{path} has format version {version!r}: upgrade torchfasura")
    if not all(isinstance(entry.get(key), kind) for key, kind in _FIELDS[version].items()):
        raise InputError(
            f"{path} is not a whole checkpoint: copy or train it again, or upgrade torchfasura"
        )
    return dict(content)


def saved_stages(path: str | Path) -> dict[str, SavedStage]:
    """The stages with weights in a checkpoint, by slot."""
    return Checkpoint(path).stages


def saved_stage(path: str | Path, slot: str | None) -> SavedStage:
    """The stage for `slot` in a checkpoint or, with no slot named, its only stage."""
    return Checkpoint(path).saved_stage(slot)


def load_stage(path: str | Path, slot: str, scheme: Scheme | None = None) -> nn.Module:
    """One stage of a checkpoint or of `shipped:NAME`.

    Args:
        path: The file.
        slot: Such as `refiner`; or `system`, for a saved `System`.
        scheme: If given, the stage must have been trained for its B, n and kind of pilot.

    Returns:
        A new module with the saved weights, on the CPU and in eval mode.
    """
    checkpoint = Checkpoint(path)
    if scheme is not None:
        checkpoint.check_scheme(scheme)
    return checkpoint.stage(slot)


def read_weights(source: Any, slot: str | None) -> tuple[Mapping[str, Tensor], Checkpoint | None]:
    """The weights in a `state_dict`, a file of one, a checkpoint or `shipped:NAME`.

    It also returns the checkpoint, if they came from one. `slot` chooses among its stages.
    """
    if isinstance(source, str | Path):
        content = read_tensors(source)
        if is_state_dict(content):
            return content, None
        checkpoint = Checkpoint(source, content)
        return checkpoint.saved_stage(slot).weights, checkpoint
    if not is_state_dict(source):
        raise InputError(
            f"weights are a state_dict, a file or shipped:NAME; got {type(source).__name__}"
        )
    return dict(source), None


def weights_of(source: Any, slot: str | None = None) -> Mapping[str, Tensor]:
    """The weights in a `state_dict`, a file of one, a checkpoint or `shipped:NAME`."""
    return read_weights(source, slot)[0]


def load_weights(
    stage: nn.Module, source: Any, slot: str | None = None, strict: bool = True
) -> nn.Module:
    """Put weights into a stage of your own making, and return it.

    Args:
        stage: The module.
        source: A `state_dict`, a file of one, a checkpoint or `shipped:NAME`.
        slot: Whose weights to take, if a checkpoint holds several stages.
        strict: If false, the stage may have more or fewer layers, or other parameters. It takes
            what fits, and a warning names the rest.
    """
    return assign_weights(stage, weights_of(source, slot), strict)


def assign_weights(stage: nn.Module, weights: Mapping[str, Any], strict: bool) -> nn.Module:
    """`load_weights` for a `state_dict` that has been read already."""
    if not strict:
        weights, left_out = fitted(stage, weights)
        if left_out:
            report = "; ".join(left_out)
            warn_caller(f"{type(stage).__name__} took part of the weights. These are {report}")
    return _loaded(stage, weights, " To take what fits, set `strict` to false.")


def _loaded(module: nn.Module, weights: Mapping[str, Any], fix: str = "") -> nn.Module:
    try:
        load_uncompiled_state_dict(module, weights)
    except RuntimeError as error:
        cause = " ".join(str(error).split())
        raise InputError(f"the weights do not fit {type(module).__name__}: {cause}{fix}") from None
    return module


def _under(prefix: str, weights: Mapping[str, Any]) -> dict[str, Any]:
    return {key.removeprefix(prefix): v for key, v in weights.items() if key.startswith(prefix)}
