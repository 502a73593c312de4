"""What an experiment holds fixed: transmitter, channel, seeds, and where it runs."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch

from torchfasura.channel import Effect, Purpose, RayleighChannel
from torchfasura.core.errors import InputError, check_integer, unknown_name_error
from torchfasura.core.limits import MAX_BATCH
from torchfasura.core.plain import as_list, make_fields_plain
from torchfasura.core.seeding import seeded
from torchfasura.experiments.running.transmitters import NamedTransmitter, TransmitterChoice
from torchfasura.files import load_codebook
from torchfasura.files.text import existing
from torchfasura.scheme import Codebook, Scheme
from torchfasura.serialization.checkpoints import CHECKPOINT_SUFFIXES, Checkpoint
from torchfasura.serialization.class_paths import build_module, module_spec
from torchfasura.serialization.codebooks import CodebookId, SchemeLike
from torchfasura.serialization.recipes import Recipe

CodebookLike = Codebook | str | Path | None
Effects = Sequence[Effect | str | dict[str, Any]]


class _Unnamed(int):
    """Seed 0 by default, as against a 0 that the user asked for."""


UNNAMED_SEED = _Unnamed()


@dataclass(frozen=True)
class Setup:
    """The world in which receivers are measured.

    Args:
        scheme: paper, coupled, tuned, small, cell-free or pilot-based; or a mapping of `Scheme`
            fields, with `name` for the scheme that they change. By default that of a checkpoint or
            receiver in the experiment, or else paper.
        codebook_seed: Seed of the codebook. By default theirs too, or else 0.
        codebook: A codebook, its file or a checkpoint, in place of the scheme and its seed.
        channel: Effects on top of Rayleigh fading, each a class path or {class_path, init_args}.
        poisson: Draw each frame's number of users from a Poisson law.
        blind: Withhold the number of users and the noise variance from the receivers.
        seed: Seed of the frames.
        purpose: Which frames: report, or search for tuning that reported results must not see.
        device: cpu, cuda or cuda:N. By default CUDA where it exists.
        batch_size: Frames decoded together. By default 1 on the CPU, and what fits on CUDA.
        pure_torch: Use no compiled kernels.
        output: A JSON Lines file that keeps every frame's counts. The same command resumes it.
        progress: Show a progress bar.
    """

    scheme: SchemeLike = None
    codebook_seed: int | None = UNNAMED_SEED
    codebook: CodebookLike = None
    channel: Effects = field(default_factory=list)
    poisson: bool = False
    blind: bool = False
    seed: int = 0
    purpose: str = "report"
    device: str | torch.device | None = None
    batch_size: int | None = None
    pure_torch: bool = False
    output: str | Path | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        make_fields_plain(self)
        vars(self)["channel"] = as_list(self.channel or [])
        if self.codebook_seed is None:
            vars(self)["codebook_seed"] = UNNAMED_SEED
        check_integer("the codebook seed", self.codebook_seed, 0, 2**63 - 1)
        check_integer("seed", self.seed, 0, 2**63 - 1)
        if self.batch_size is not None:
            check_integer("batch_size", self.batch_size, 1, MAX_BATCH)
        if self.purpose.upper() not in Purpose.__members__:
            raise unknown_name_error(
                "purpose", self.purpose, [name.lower() for name in Purpose.__members__]
            )
        if self.codebook is not None and self.scheme is not None:
            raise InputError("a codebook brings its own scheme: give one or the other")

    @property
    def transmitter(self) -> NamedTransmitter:
        """What the user has named of the transmitter."""
        codebook = self.codebook
        if isinstance(codebook, str | Path):
            codebook = _stored(existing(codebook).resolve(), existing(codebook).stat().st_mtime_ns)
        seed = None if isinstance(self.codebook_seed, _Unnamed) else self.codebook_seed
        return NamedTransmitter(self.scheme, seed, codebook)

    def codebook_for(self, recipe: Recipe, users: int) -> Codebook:
        """The codebook on which a receiver alone meets that many users."""
        return self._chosen(recipe, users).codebook()

    def scheme_for(self, recipe: Recipe, users: int) -> Scheme:
        """The scheme of `codebook_for`, with no codebook built."""
        return self._chosen(recipe, users).scheme

    def _chosen(self, recipe: Recipe, users: int) -> CodebookId:
        recipe.require_stages("be used with a codebook, as this command needs")
        return TransmitterChoice([recipe], self.transmitter).codebook_id(recipe, users)

    def channel_for(self, antennas: int | None) -> RayleighChannel:
        """The channel to that many antennas or, for None, to its own number."""
        return build_channel(antennas, self.channel)

    def identity(self) -> dict[str, Any]:
        """What a result file says of it. `Link.made_by` adds what only objects can tell."""
        named = self.transmitter
        scheme = asdict(self.scheme) if isinstance(self.scheme, Scheme) else self.scheme
        return {
            "scheme": scheme.lower() if isinstance(scheme, str) else scheme,
            "codebook": named.codebook.tables_checksum() if named.codebook else named.seed or 0,
            "channel": [repr(e) if isinstance(e, Effect) else module_spec(e) for e in self.channel],
            "poisson": self.poisson,
            "blind": self.blind,
            "seed": self.seed,
            "purpose": self.purpose.lower(),
        }


def build_channel(antennas: int | None, effects: Sequence[Any]) -> RayleighChannel:
    """The channel with these effects, each a module, a class path or `{class_path, init_args}`."""
    with seeded():
        built: list[Any] = [e if isinstance(e, Effect) else build_module(e) for e in effects]
    return RayleighChannel(antennas, built)


@lru_cache(maxsize=1)
def _stored(path: str | Path, _changed: int) -> Codebook:
    if Path(path).suffix.lower() not in CHECKPOINT_SUFFIXES:
        return load_codebook(path)
    if not (checkpoint := Checkpoint(path)).knows_codebook:
        raise InputError(f"{path} does not say which codebook it was made for: name the scheme")
    return checkpoint.codebook()
