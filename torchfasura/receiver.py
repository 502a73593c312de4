"""The receiver's loop over its six stages."""

from importlib import import_module
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchfasura.codebook import Codebook
from torchfasura.errors import InputError, check_integer
from torchfasura.ledger import Decoded, Ledger
from torchfasura.stages import (
    Census,
    EnergyDetector,
    LmmseCanceller,
    Nopice,
    Outputs,
    PilotLmmse,
    PolarDecoder,
    SymbolLmmse,
)
from torchfasura.weights import load_stage

__all__ = ["SLOTS", "Decoded", "Receiver"]

SLOTS = ("detector", "channel_estimator", "symbol_estimator", "refiner", "decoder", "canceller")
Stage = nn.Module | str | Path | None


class Receiver(nn.Module):
    """Detect, estimate, refine, decode and cancel, until nothing new is found.

    Each slot takes an `nn.Module` that keeps its contract in `torchfasura.stages`, or the path of a
    checkpoint. Left out, it holds the paper's stage.

    Args:
        codebook: The transmitters' codebook.
        max_rounds: The most rounds for a frame.
        patience: Rounds in a row that may add no message before a frame is finished.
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
        max_rounds: int = 50,
        patience: int = 0,
    ) -> None:
        super().__init__()
        check_integer("max_rounds", max_rounds, 1, 1000)
        check_integer("patience", patience, 0, 1000)
        self.codebook, self.max_rounds, self.patience = codebook, max_rounds, patience
        self.detector = self._fill("detector", detector, EnergyDetector)
        self.channel_estimator = self._fill("channel_estimator", channel_estimator, PilotLmmse)
        self.symbol_estimator = self._fill("symbol_estimator", symbol_estimator, SymbolLmmse)
        self.refiner = self._fill("refiner", refiner, Nopice)
        self.decoder = self._fill("decoder", decoder, PolarDecoder)
        self.canceller = self._fill("canceller", canceller, LmmseCanceller)
        self.census = Census()
        self.to(codebook.device)

    @classmethod
    def preset(cls, name: str | Path, codebook: Codebook, **changes: Any) -> "Receiver":
        """A preset by name, or the receiver in a YAML file or checkpoint, with some slots changed.

        The names are in `torchfasura.presets.PRESETS`.
        """
        # Presets are built on this class, so they can only be loaded at call time.
        recipe = import_module("torchfasura.presets").Recipe.of(name)
        return cls(codebook, **(recipe.arguments(codebook.scheme, skip=changes) | changes))

    def forward(
        self,
        y: Tensor,
        noise_variance: float | Tensor | None = None,
        users: int | Tensor | None = None,
    ) -> Decoded:
        """Decode complex `y [..., n, M]`.

        Args:
            y: With `noise_variance` given, scaled so that channels have unit mean gain.
            noise_variance: Of one complex sample: a number, or `[...]`. Estimated if left out,
                and then the scale of `y` does not matter.
            users: The most messages to return: a number, or `[...]`. Estimated if left out.
        """
        with torch.autocast(self.codebook.device.type, enabled=False):
            ledger = Ledger(self.codebook, y, noise_variance, users, self.census, self.patience)
            while (round := ledger.round).most_remaining and round.number <= self.max_rounds:
                candidates = self.detector(round)
                channels = self.channel_estimator(round, candidates)
                llrs = self.symbol_estimator(round, candidates, channels)
                refined = self.refiner(
                    round, candidates, channels, llrs, self.symbol_estimator, self.decoder
                )
                words = refined.review(self.decoder(round, refined.unsettled, refined.llrs))
                known = ledger.admit(words)
                cancelled = self.canceller(round, known)
                ledger.advance(known, Outputs(candidates, channels, refined, words, cancelled))
            return ledger.result()

    def _fill(self, slot: str, stage: Stage, default: type[nn.Module]) -> nn.Module:
        if isinstance(stage, str | Path):
            return load_stage(stage, slot, self.codebook.scheme)
        if stage is not None and not isinstance(stage, nn.Module):
            raise InputError(f"{slot} must be an nn.Module instance or a checkpoint, got {stage!r}")
        return default() if stage is None else stage
