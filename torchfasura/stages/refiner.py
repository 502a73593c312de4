"""The refiner slot, and the paper's NOPICE."""

from typing import Protocol

from torch import Tensor, nn

from torchfasura.core.modules import forward_hooks, uncompiled
from torchfasura.core.tensors import where_rows
from torchfasura.stages.channel_estimator import NoChannels, lmmse_channels
from torchfasura.stages.decoder import Decoder
from torchfasura.stages.symbol_estimator import NoSymbols, SymbolEstimator
from torchfasura.stages.values import Candidates, Channels, Refined, Round, Words

STAND_INS = {"channel_estimator": NoChannels, "symbol_estimator": NoSymbols}
"""What runs in place of the estimators, before a refiner that makes its own estimates."""


class Refiner(Protocol):
    """Improves the first estimates. It may call the receiver's symbol estimator and decoder.

    One that reads neither `channels` nor `llrs` may say so, with the class attribute
    `makes_own_estimates = True`. The loop then skips both estimators. A subclass with a `forward`
    of its own must say so again.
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
    """Whether a refiner, or its class, says so of the very `forward` that it runs."""
    owners: list[object] = [*refiner.__mro__] if isinstance(refiner, type) else []
    if isinstance(refiner, nn.Module):
        # A hook is handed the first estimates too.
        if not all(hasattr(hook.function, "is_observer") for hook in forward_hooks(refiner)):
            return False
        owners = [refiner := uncompiled(refiner), *type(refiner).__mro__]
    nearest = next(
        (o for o in owners if vars(o).keys() & {"makes_own_estimates", "forward"}), object
    )
    return "makes_own_estimates" in vars(nearest) and bool(
        getattr(refiner, "makes_own_estimates", False)
    )


class Nopice(nn.Module):
    """Noisy pilot channel estimation: each candidate's likeliest word serves as a long pilot.

    With those words' signals `X̂ [n, C]` and the residual R, the channels become
    `Ĥ = (X̂ᴴX̂ + σ²I)⁻¹ X̂ᴴR`. It returns them in `Refined`, with the LLRs that the symbol estimator
    then gives. A word that had already passed the CRC is kept.
    """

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
            return Words(*(where_rows(first.passed, old, new) for old, new in pairs))

        llrs = symbol_estimator(round, candidates, channels)
        return Refined(candidates, channels, llrs, keep_passed, first.passed)


class NoRefiner(nn.Module):
    """Returns the first channel estimates and LLRs unchanged, as `Refined`."""

    def forward(
        self, round: Round, candidates: Candidates, channels: Channels, llrs: Tensor, *_: object
    ) -> Refined:
        return Refined(candidates, channels, llrs)
