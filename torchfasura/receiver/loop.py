"""The receiver's loop over its six stages."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchfasura.building.checkpoints import load_stage
from torchfasura.building.recipes import Recipe, Source
from torchfasura.building.sources import build_stage, is_file
from torchfasura.core.errors import check_integer, check_number
from torchfasura.core.plain import from_numpy
from torchfasura.receiver.decoded import Decoded
from torchfasura.receiver.faults import Faults
from torchfasura.receiver.progress import DecodingProgress
from torchfasura.receiver.stage_checks import Checked
from torchfasura.scheme import Codebook, CoupledScheme
from torchfasura.stages import (
    SLOTS,
    NoChannels,
    NoSymbols,
    Outputs,
    PilotLmmse,
    SymbolLmmse,
    UserCounter,
)
from torchfasura.stages.refiner import makes_own_estimates
from torchfasura.stages.slots import PAPER

Stage = nn.Module | str | Path | Mapping[str, Any] | None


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
    ) -> None:
        super().__init__()
        if max_rounds is None:
            max_rounds = 150 if isinstance(codebook.scheme, CoupledScheme) else 50
        check_integer("max_rounds", max_rounds, 1, 1000)
        check_integer("patience", patience, 0, 1000)
        if min_confidence is not None:
            check_number("min_confidence", min_confidence, 0, 1)
        self.codebook, self.max_rounds, self.patience = codebook, max_rounds, patience
        self.min_confidence = min_confidence
        self.detector = self._fill("detector", detector)
        self.channel_estimator = self._fill("channel_estimator", channel_estimator)
        self.symbol_estimator = self._fill("symbol_estimator", symbol_estimator)
        self.refiner = self._fill("refiner", refiner)
        self.decoder = self._fill("decoder", decoder)
        self.canceller = self._fill("canceller", canceller)
        self.user_counter = UserCounter()
        self.to(codebook.device)

    @classmethod
    def preset(cls, name: Source, codebook: Codebook, **changes: Any) -> "Receiver":
        """A preset by name, or the receiver in a YAML file or checkpoint, with some slots changed.

        The names are paper, paper-no-nopice, unfolded, neural, best, robust, tracking, pilot-based
        and pilot-based-single-pass. `tracking` also takes `grid` and `offset_cycles`.
        """
        recipe = Recipe.of(name)
        # None asks for the paper's stage, as it does of the constructor.
        changes = {
            key: PAPER[key]() if key in PAPER and value is None else value
            for key, value in changes.items()
        }
        return cls(codebook, **recipe.changed(**changes).arguments(codebook.scheme))

    def forward(
        self,
        y: Tensor,
        noise_variance: float | Tensor | None = None,
        users: int | Tensor | None = None,
    ) -> Decoded:
        """Decode complex `y [..., n, M]`, a tensor or a NumPy array.

        Args:
            y: With `noise_variance` given, scaled so that channels have unit mean gain.
            noise_variance: Of one complex sample: a number, or `[...]`. Estimated if left out,
                and then the scale of `y` does not matter.
            users: The most messages to return: a number, or `[...]`. Estimated if left out.
        """
        y = from_numpy(y, self.codebook.device)
        with torch.autocast(self.codebook.device.type, enabled=False), Faults() as faults:
            detector, channel_estimator, symbol_estimator, refiner, decoder, canceller = (
                Checked(slot, getattr(self, slot), faults) for slot in SLOTS
            )
            progress = DecodingProgress(
                self.codebook, y, noise_variance, users, self.user_counter, self.patience, faults
            )
            while (round := progress.round).most_remaining and round.number <= self.max_rounds:
                candidates = detector(round)
                channels = channel_estimator(round, candidates)
                llrs = symbol_estimator(round, candidates, channels)
                refined = refiner(round, candidates, channels, llrs, symbol_estimator, decoder)
                words = refined.review(decoder(round, refined.unsettled, refined.llrs))
                known = progress.admit(words)
                cancelled = canceller(round, known)
                progress.advance(known, Outputs(candidates, channels, refined, words, cancelled))
            return progress.result(self.min_confidence)

    def with_parts(self, **parts: nn.Module) -> "Receiver":
        """A receiver that shares everything with this one, but for the codebook or stages given."""
        twin = copy.copy(self)
        vars(twin)["_modules"] = self._modules | parts
        return twin

    def __setattr__(self, name: str, value: Any) -> None:
        # A preset may have left the estimators empty, for a refiner that makes its own estimates.
        if name == "refiner" and name in self._modules and not makes_own_estimates(value):
            if isinstance(self.channel_estimator, NoChannels):
                self.channel_estimator = PilotLmmse()
            if isinstance(self.symbol_estimator, NoSymbols):
                self.symbol_estimator = SymbolLmmse()
        super().__setattr__(name, value)

    def _fill(self, slot: str, stage: Stage) -> nn.Module:
        if is_file(stage):
            return load_stage(str(stage), slot, self.codebook.scheme)
        return PAPER[slot]() if stage is None else build_stage(stage, slot)
