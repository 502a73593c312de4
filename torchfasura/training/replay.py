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

UPSTREAM_PARTS = ("codebook", "front_end")
"""The parts that shape the samples before the first round."""
TRAINABLE_PARTS = (*UPSTREAM_PARTS, *SLOTS)
"""All that can be trained, in the order in which a signal passes through."""


class Replay:
    """One round of a decoding, run again with gradients. Each output is computed on first use.

    A gradient flows back through all stages of the round, and through the cancellation to the front
    end and the transmitter. What the other stages did in earlier rounds is constant.

    Attributes:
        receiver: The receiver whose stages are run again.
        round: The `Round` that the stages were given, with the residual at its start.
        truth: The messages and channels of each frame's users.
        calls: Each stage's last call in this round of the decoding, by slot.
        trained: The names of the parts that have a parameter which requires a gradient: slots, and
            perhaps `codebook`.
        weights: The weights of the default losses by name, so that an optional loss with no weight
            need not be computed. Empty if none were given.
    """

    def __init__(
        self,
        receiver: Receiver,
        calls: Mapping[str, Call],
        truth: Truth,
        weights: Mapping[str, float] | None = None,
    ) -> None:
        self.receiver = receiver
        self.calls = calls
        self.truth = truth
        self.weights = weights or {}
        self.trained = trained_slots(receiver)
        self.round: Round = calls["refiner"].arguments[0]
        if any(part in self.trained for part in UPSTREAM_PARTS):
            # What the stages cached during the decoding has no gradient, so it is dropped.
            self.round = replace(self.round, codebook=self.round.codebook.for_gradients(), _kept={})
        # The stages before the first trained part need not run again. Their traced outputs, which
        # are the refiner's arguments, go straight into the cached properties.
        first_trained = TRAINABLE_PARTS.index(self.trained[0]) if self.trained else 0
        earlier_slots = TRAINABLE_PARTS[len(UPSTREAM_PARTS) : first_trained]
        properties = ("candidates", "channels", "llrs")
        outputs = calls["refiner"].arguments[1:]
        for slot, name, output in zip(earlier_slots, properties, outputs, strict=False):
            if slot in calls:
                vars(self)[name] = output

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
            signals = self.round.codebook.transmit(messages)
            dtype = self.round.received.dtype
            return mix(signals.to(dtype), channels.to(dtype))

    @cached_property
    def candidates(self) -> Candidates:
        """The indices that the detector finds, with their scores."""
        return self._run_stage("detector")

    @cached_property
    def channels(self) -> Channels:
        """The channel estimator's first estimates for the detector's candidates."""
        return self._run_stage("channel_estimator", self.candidates)

    @cached_property
    def llrs(self) -> Tensor:
        """The symbol estimator's first LLRs, real `[frames, C, n_c]`. Positive means bit 0."""
        return self._run_stage("symbol_estimator", self.candidates, self.channels)

    @cached_property
    def refined(self) -> Refined:
        """The refiner's candidates, channels and LLRs."""
        inner_stages = self.receiver.symbol_estimator, self.receiver.decoder
        if "channel_estimator" in self.calls:
            return self._run_stage(
                "refiner", self.candidates, self.channels, self.llrs, *inner_stages
            )
        # The loop skipped both estimators for this refiner, so the same stand-ins serve here.
        channels = NoChannels()(self.round, self.candidates)
        llrs = NoSymbols()(self.round, self.candidates, channels)
        return self._run_stage("refiner", self.candidates, channels, llrs, *inner_stages)

    @cached_property
    def words(self) -> Words:
        """The decoder's words, before the refiner's review."""
        return self._run_stage("decoder", self.refined.unsettled, self.refined.llrs)

    @cached_property
    def cancelled(self) -> Cancelled:
        """The canceller's residual and channels, for the users that the decoding accepted."""
        return self._run_stage("canceller", self.calls["canceller"].arguments[1])

    def _run_stage(self, slot: str, *arguments: Any) -> Any:
        """Call the receiver's stage in `slot` with this round and the further `arguments`."""
        return getattr(self.receiver, slot)(self.round, *arguments)


Loss = Callable[[Replay], Tensor | Mapping[str, Tensor]]
"""A loss of your own: a scalar for one round, or several by name."""


def trained_slots(receiver: Receiver) -> list[str]:
    """Return the names of the parts that have a parameter which requires a gradient.

    The names are slots or `codebook`, in the order of `TRAINABLE_PARTS`.
    """
    return [part for part in TRAINABLE_PARTS if is_trainable(getattr(receiver, part, None))]
