"""One round of a decoding, run again with gradients."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchfasura.core.errors import InputError
from torchfasura.core.tensors import is_trainable
from torchfasura.metrics import Truth
from torchfasura.receiver import Call, Receiver
from torchfasura.scheme import mix
from torchfasura.stages import (
    SLOTS,
    Cancelled,
    Candidates,
    Channels,
    NoChannels,
    NoSymbols,
    Refined,
    Round,
    Words,
)

UPSTREAM = ("codebook", "front_end")
"""The parts that shape the samples before the first round."""
PARTS = (*UPSTREAM, *SLOTS)
"""All that can be trained, in the order in which a signal passes through."""


class Replay:
    """One round of a decoding, run again with gradients. Each output is computed on first use.

    A gradient flows back through all stages of the round, and through the cancellation to the front
    end and the transmitter. What the other stages did in earlier rounds is constant.

    Attributes:
        round: What the stages were given.
        truth: The users of each frame.
        calls: Each stage's last call in this round of the decoding, by slot.
        trained: The slots whose stages have parameters that require a gradient, and `codebook` if
            that has.
    """

    def __init__(self, receiver: Receiver, calls: Mapping[str, Call], truth: Truth) -> None:
        self.receiver, self.truth, self.calls = receiver, truth, calls
        self.trained = trained_slots(receiver)
        self.round: Round = calls["refiner"].arguments[0]
        if {*self.trained} & {*UPSTREAM}:  # what the stages kept of the samples has no gradient
            self.round = replace(self.round, codebook=self.round.codebook.for_gradients(), _kept={})
        # What ran before the first trained part need not be computed again.
        untrained = PARTS[len(UPSTREAM) : PARTS.index(self.trained[0]) if self.trained else 0]
        outputs = ("candidates", "channels", "llrs")
        recorded = zip(untrained, outputs, calls["refiner"].arguments[1:], strict=False)
        vars(self).update({name: value for slot, name, value in recorded if slot in calls})

    @cached_property
    def clean(self) -> Tensor:
        """The samples `XH` `[frames, n, M]` of the true signals and channels, with no gradient.

        They have no noise, and no effect but those on the channels.
        """
        messages, channels, _ = self.truth
        if not channels.shape[-1]:
            raise InputError(
                "the clean samples need the true channels: use SimulatedFrames, or a file with "
                "`channels` and `noise_variance`"
            )
        with torch.no_grad():
            signals, dtype = self.round.codebook.transmit(messages), self.round.received.dtype
            return mix(signals.to(dtype), channels.to(dtype))

    @cached_property
    def candidates(self) -> Candidates:
        """The indices that the detector finds, with their scores."""
        return self._run("detector")

    @cached_property
    def channels(self) -> Channels:
        """The channel estimator's first estimates for those candidates."""
        return self._run("channel_estimator", self.candidates)

    @cached_property
    def llrs(self) -> Tensor:
        """The symbol estimator's first LLRs, real `[frames, C, n_c]`. Positive means bit 0."""
        return self._run("symbol_estimator", self.candidates, self.channels)

    @cached_property
    def refined(self) -> Refined:
        """The refiner's candidates, channels and LLRs."""
        helpers = self.receiver.symbol_estimator, self.receiver.decoder
        if "channel_estimator" in self.calls:
            return self._run("refiner", self.candidates, self.channels, self.llrs, *helpers)
        channels = NoChannels()(self.round, self.candidates)  # as in the loop, which skipped them
        llrs = NoSymbols()(self.round, self.candidates, channels)
        return self._run("refiner", self.candidates, channels, llrs, *helpers)

    @cached_property
    def words(self) -> Words:
        """The decoder's words, before the refiner's review."""
        return self._run("decoder", self.refined.unsettled, self.refined.llrs)

    @cached_property
    def cancelled(self) -> Cancelled:
        """The canceller's residual and channels, for the users that the decoding accepted."""
        return self._run("canceller", self.calls["canceller"].arguments[1])

    def _run(self, slot: str, *arguments: Any) -> Any:
        return getattr(self.receiver, slot)(self.round, *arguments)


Loss = Callable[[Replay], Tensor | Mapping[str, Tensor]]
"""A loss of your own: a scalar for one round, or several by name."""


def trained_slots(receiver: Receiver) -> list[str]:
    """The slots whose stages have a parameter that requires a gradient, after `codebook`."""
    return [part for part in PARTS if is_trainable(getattr(receiver, part, None))]
