"""The refiner slot, and the paper's NOPICE."""

from typing import Protocol

from torch import Tensor, nn

from torchfasura.core.tensors import choose
from torchfasura.stages.channel_estimator import lmmse_channels
from torchfasura.stages.decoder import Decoder
from torchfasura.stages.symbol_estimator import SymbolEstimator
from torchfasura.stages.values import Candidates, Channels, Refined, Round, Words


class Refiner(Protocol):
    """Improves the first estimates. It may call the receiver's symbol estimator and decoder.

    One that uses neither the first estimates nor the symbol estimator may say so, with the class
    attribute `makes_own_estimates = True`. Presets then spend no time on them.
    """

    def __call__(
        self,
        round: Round,
        candidates: Candidates,
        channels: Channels,
        llrs: Tensor,
        symbol_estimator: SymbolEstimator,
        decoder: Decoder,
    ) -> Refined: ...


def makes_own_estimates(refiner: object) -> bool:
    """Whether a refiner, or its class, says that it needs no estimators."""
    return bool(getattr(refiner, "makes_own_estimates", False))


class Nopice(nn.Module):
    """Takes every candidate's likeliest word as a pilot, `Ĥ = (X̂ᴴX̂ + σ²I)⁻¹ X̂ᴴR`, and estimates
    the symbols again. A word that already passed the CRC is kept."""

    def forward(
        self,
        round: Round,
        candidates: Candidates,
        channels: Channels,
        llrs: Tensor,
        symbol_estimator: SymbolEstimator,
        decoder: Decoder,
    ) -> Refined:
        first = decoder(round, candidates, llrs)
        signals = round.codebook.signals(candidates.indices, first.symbols)
        channels = lmmse_channels(
            signals, candidates.valid, 1.0, round.residual, round.noise_variance
        )

        def keep_passed(second: Words) -> Words:
            pairs = zip(vars(first).values(), vars(second).values(), strict=True)
            return Words(*(choose(first.passed, old, new) for old, new in pairs))

        llrs = symbol_estimator(round, candidates, channels)
        return Refined(candidates, channels, llrs, keep_passed, first.passed)


class NoRefiner(nn.Module):
    """Passes the first estimates on."""

    def forward(
        self, round: Round, candidates: Candidates, channels: Channels, llrs: Tensor, *_: object
    ) -> Refined:
        return Refined(candidates, channels, llrs)
