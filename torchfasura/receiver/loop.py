"""The receiver's loop over its six stages."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchfasura._compat import renamed_attributes
from torchfasura.core.errors import InputError, check_integer, check_number
from torchfasura.core.limits import MAX_ANTENNAS
from torchfasura.core.modules import copy_with_changes, object_id
from torchfasura.receiver.antennas import on_live_antennas, with_point_snrs
from torchfasura.receiver.decoded import Decoded
from torchfasura.receiver.deferred_checks import DeferredChecks
from torchfasura.receiver.fallback import with_fallback
from torchfasura.receiver.inputs import samples_of
from torchfasura.receiver.progress import DecodingProgress
from torchfasura.receiver.stage_checks import Checked, through_front_end
from torchfasura.scheme import Codebook
from torchfasura.serialization.recipes import Recipe, Source
from torchfasura.serialization.stage_specs import build_stage, checkpoint_behind
from torchfasura.stages import SLOTS, Outputs, PolarDecoder, Samples, Selection, UserCounter
from torchfasura.stages.refiner import STAND_INS, makes_own_estimates
from torchfasura.stages.slots import PAPER_STAGES, SLOTS_HIDDEN_BY_FALLBACK

Stage = nn.Module | str | Path | Mapping[str, Any] | None


@renamed_attributes(census="user_counter")
class Receiver(nn.Module):
    """Detect, estimate, refine, decode and cancel, until nothing new is found.

    Each slot takes an `nn.Module` that keeps its contract in `torchfasura.stages`. It also takes a
    checkpoint, `shipped:NAME`, a class path, or `{class_path, init_args, weights}`. Left out,
    it holds the paper's stage.

    Args:
        codebook: The transmitters' codebook.
        max_rounds: The most rounds for a frame. By default 50, or 150 for a coupled scheme.
        patience: Rounds in a row that may add no message before a frame is finished.
        min_confidence: Messages of a lower confidence are withheld. By default 0.5, and 0 when both
            the number of users and the noise variance are given and the scheme is not coupled.
        front_end: A module that takes and returns `Samples`, before the first round. By default
            there is none.
        fallback: Decode a frame that stalls again with the paper's stages, but this canceller,
            and keep whichever result has more messages.
        antennas_per_point: Of a cell-free array, whose antennas come one access point after
            another. By default all are at one point.

    Example:
        >>> import torch
        >>> from torchfasura import Codebook, RayleighChannel, Receiver, Scheme, Transmitter
        >>> codebook, bits = Codebook(Scheme.small()), torch.randint(2, (1, 40))
        >>> y = RayleighChannel(antennas=16)(Transmitter(codebook)(bits), 0.001)
        >>> decoded = Receiver(codebook)(y, noise_variance=0.001, users=1)
        >>> decoded.messages[decoded.valid].tolist() == bits.tolist()
        True
    """

    def __init__(
        self,
        codebook: Codebook,
        detector: Stage = None,
        channel_estimator: Stage = None,
        symbol_estimator: Stage = None,
        refiner: Stage = None,
        decoder: Stage = None,
        canceller: Stage = None,
        max_rounds: int | None = None,
        patience: int = 0,
        min_confidence: float | None = None,
        front_end: Stage = None,
        fallback: bool = False,
        antennas_per_point: int | None = None,
    ) -> None:
        super().__init__()
        self.codebook, self.max_rounds, self.patience = codebook, max_rounds, patience
        self.min_confidence, self.fallback = min_confidence, fallback
        self.antennas_per_point = antennas_per_point
        self.front_end = None if front_end is None else self._fill("front_end", front_end)
        self.detector = self._fill("detector", detector)
        self.channel_estimator = self._fill("channel_estimator", channel_estimator)
        self.symbol_estimator = self._fill("symbol_estimator", symbol_estimator)
        self.refiner = self._fill("refiner", refiner)
        self.decoder = self._fill("decoder", decoder)
        self.canceller = self._fill("canceller", canceller)
        self.user_counter = UserCounter()
        self.to(codebook.device)

    @classmethod
    def preset(cls, name: Source, codebook: Codebook | None = None, **changes: Any) -> "Receiver":
        """A preset by name, or the receiver in a YAML file or checkpoint, with some slots changed.

        Args:
            name: paper, paper-no-nopice, unfolded, neural, best, robust, tracking, cell-free,
                pilot-based or pilot-based-single-pass; a file; or a receiver, whose stages the new
                one shares.
            codebook: The transmitters'. A checkpoint has its own, and warns of another.
            changes: Arguments of `Receiver`. `tracking` also takes `grid` and `offset_cycles`.
                Another detector, refiner or decoder turns `fallback` off, unless that is given.

        Returns:
            A new receiver. It is of a subclass if the checkpoint or the receiver given was.
        """
        # None asks for the paper's stage, as it does of the constructor.
        defaults = PAPER_STAGES | {"front_end": nn.Identity}
        changes = {
            key: defaults[key]() if key in defaults and value is None else value
            for key, value in changes.items()
        }
        recipe = Recipe.of(name).changed(**changes)
        book = recipe.own_codebook() if codebook is None else codebook
        receiver: Any = recipe.receiver(book, None if cls is Receiver else cls)
        return copy_with_changes(receiver, {}) if recipe.live is receiver else receiver  # type: ignore[arg-type]

    @property
    def max_rounds(self) -> int:
        """The most rounds for a frame. Until it is set, it follows the codebook's scheme."""
        return self.__dict__["max_rounds"] or self.codebook.scheme.receiver_defaults.max_rounds

    @max_rounds.setter
    def max_rounds(self, rounds: int | None) -> None:
        self.__dict__["max_rounds"] = rounds

    def forward(
        self,
        y: Tensor,
        noise_variance: float | Tensor | None = None,
        users: int | Tensor | None = None,
    ) -> Decoded:
        """Decode complex `y [..., n, M]`, a tensor or a NumPy array.

        Args:
            y: With `noise_variance` given, scaled so that channels have unit mean gain. A receiver
                with `antennas_per_point` takes any scale.
            noise_variance: Of one complex sample: a number, or `[...]`. Estimated if left out,
                and then the scale of `y` does not matter.
            users: The most messages to return: a number, or `[...]`. Estimated if left out.

        Returns:
            The messages of each frame, with each one's channel, SNR and confidence.
        """
        samples = given = samples_of(
            self.codebook, y, noise_variance, users, self.antennas_per_point
        )
        with torch.autocast(self.codebook.device.type, enabled=False), DeferredChecks() as faults:
            if self.front_end is not None:
                samples = through_front_end(self.front_end, samples, faults)
            decoded = on_live_antennas(samples, partial(self._decode, faults), faults)
        if (told := given.noise_variance) is not None:
            decoded = replace(decoded, noise_variance=told.clone())
        return with_point_snrs(decoded, self.antennas_per_point, self.codebook.scheme.channel_uses)

    def _decode(
        self, faults: DeferredChecks, samples: Samples, selection: Selection | None
    ) -> Decoded:
        given = self.codebook, samples.received, samples.noise_variance, samples.users
        # With some antennas left out, the others no longer come in equal groups.
        each = self.antennas_per_point and (1 if selection else self.antennas_per_point)
        start = partial(
            DecodingProgress,
            *given,
            self.user_counter,
            faults=faults,
            selection=selection,
            antennas_per_point=each,
        )

        def with_papers_stages(frames: Tensor, too_few: Tensor) -> Decoded:
            stages = {slot: kind() for slot, kind in PAPER_STAGES.items()} | {
                "canceller": self.canceller
            }
            (again := start(patience=0)).keep_to(frames, too_few)
            return self._run_rounds(again, stages, stages["symbol_estimator"])

        progress = start(patience=self.patience)
        decoded = self._run_rounds(progress, self.stages_to_run(), self.symbol_estimator)
        return with_fallback(decoded, progress, with_papers_stages) if self.fallback else decoded

    def _run_rounds(
        self, progress: DecodingProgress, stages: Mapping[str, nn.Module], helper: nn.Module
    ) -> Decoded:
        detector, channel_estimator, symbol_estimator, refiner, decoder, canceller = (
            Checked(slot, stage, progress.faults) for slot, stage in stages.items()
        )
        if type(stages["decoder"]) is PolarDecoder:
            self.codebook.coding.check()
        helpers = Checked("symbol_estimator", helper, progress.faults), decoder
        while (round := progress.round).most_remaining and round.number <= self.max_rounds:
            candidates = detector(round)
            channels = channel_estimator(round, candidates)
            llrs = symbol_estimator(round, candidates, channels)
            refined = refiner(round, candidates, channels, llrs, *helpers)
            words = refined.review(decoder(round, refined.unsettled, refined.llrs))
            known = progress.admit(words)
            cancelled = canceller(round, known)
            progress.advance(known, Outputs(candidates, channels, refined, words, cancelled))
        return progress.result(self.min_confidence)

    def stages_to_run(self) -> dict[str, nn.Module]:
        """The stage in each slot, with stand-ins for estimators whose output nobody reads."""
        unread = STAND_INS if makes_own_estimates(self.refiner) else {}
        return {slot: unread[slot]() if slot in unread else getattr(self, slot) for slot in SLOTS}

    def with_parts(self, **parts: nn.Module) -> "Receiver":
        """A receiver that shares everything with this one, but for the codebook or stages given."""
        return copy_with_changes(self, parts)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "patience" or (name == "max_rounds" and value is not None):
            check_integer(name, value, int(name == "max_rounds"), 1000)
        if value is not None and name == "min_confidence":
            check_number(name, value, 0, 1)
        if value is not None and name == "antennas_per_point":
            check_integer(name, value, 1, MAX_ANTENNAS)
        if name == "fallback" and not isinstance(value, bool):
            raise InputError(f"fallback must be true or false, got {value!r}")
        held = (
            getattr(self, name, value)
            if name in SLOTS_HIDDEN_BY_FALLBACK and self.fallback
            else value
        )
        if object_id(held) != object_id(value):
            warnings.warn(
                f"the paper's stages still decode a frame that stalls, which can hide faults "
                f"of this {name}: to measure it alone, set `fallback = False` first",
                stacklevel=2,
            )
        super().__setattr__(name, value)

    def _fill(self, slot: str, stage: Stage) -> nn.Module:
        if checkpoint := checkpoint_behind(stage):
            checkpoint.meet(self.codebook)
        return PAPER_STAGES[slot]() if stage is None else build_stage(stage, slot)
