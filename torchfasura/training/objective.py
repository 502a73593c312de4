"""The losses of a batch: decode it, then run its first rounds again with gradients."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchfasura.core.anatomy import attributes_of
from torchfasura.core.borrowing import borrowed, modes_kept
from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.tensors import in_precision_of
from torchfasura.experiments.watching import Call, by_round, watching
from torchfasura.files.config import known_keys
from torchfasura.metrics import Truth
from torchfasura.receiver import Decoded, Receiver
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
from torchfasura.stages.slots import ALL_SLOTS
from torchfasura.training import losses
from torchfasura.training.batches import Batch

DEFAULT_WEIGHTS = {
    "detection": 1.0,
    "first_channels": 1.0,
    "first_bits": 1.0,
    **losses.REFINER_WEIGHTS,
}


class Replay:
    """One round of a decoding, run again with gradients. Each output is computed on first use.

    A gradient flows back through all stages of the round. Earlier rounds are constants.

    Attributes:
        round: What the stages were given.
        truth: The users of each frame.
        calls: Each stage's last call in this round of the decoding, by slot.
        trained: The slots whose stages have parameters that require a gradient.
    """

    def __init__(self, receiver: Receiver, calls: Mapping[str, Call], truth: Truth) -> None:
        self.receiver, self.truth, self.calls = receiver, truth, calls
        self.trained = trained_slots(receiver)
        self.round: Round = calls["refiner"].arguments[0]
        # What ran before the first trained stage need not be computed again.
        untrained = SLOTS[: SLOTS.index(self.trained[0]) if self.trained else 0]
        outputs = ("candidates", "channels", "llrs")
        recorded = zip(untrained, outputs, calls["refiner"].arguments[1:], strict=False)
        vars(self).update({name: value for slot, name, value in recorded if slot in calls})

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
    """The slots whose stages have a parameter that requires a gradient."""
    return [s for s in SLOTS if any(p.requires_grad for p in getattr(receiver, s).parameters())]


def default_losses(replay: Replay) -> dict[str, Tensor]:
    """The losses of each stage that is trained, not yet weighted. `docs/training.md` lists them."""
    round, truth, parts = replay.round, replay.truth, {}
    if "detector" in replay.trained:
        parts["detection"] = losses.detector_losses(round, replay.candidates, truth)["activity"]
    if {"channel_estimator", "symbol_estimator"} & {*replay.trained}:
        first = Refined(replay.candidates, replay.channels, replay.llrs)
        matched = truth.aligned_with(round, replay.candidates)
        parts["first_channels"] = losses.channel_loss(round, first, matched)
        parts["first_bits"] = losses.bit_loss(round, first, matched)
    if "refiner" in replay.trained:
        parts |= losses.refiner_losses(round, replay.refined, replay.words, truth)
    return parts


def watch(
    receiver: Receiver, batch: Batch, rounds: int | None = None
) -> tuple[Decoded, list[Call]]:
    """Decode a batch without gradients, for at most `rounds`, and record every call of a stage."""
    received, most = (
        in_precision_of(receiver, batch.received),
        attributes_of(receiver)["max_rounds"],
    )
    receiver.max_rounds = min(receiver.max_rounds, rounds) if rounds else most
    try:
        with (
            torch.no_grad(),
            _frozen_in_eval_mode(receiver),
            watching(receiver, timed=False) as calls,
        ):
            return receiver(received, batch.noise_variance, batch.users), calls
    finally:
        receiver.max_rounds = most


def evaluate(receiver: Any, batch: Batch) -> Decoded:
    """What any receiver returns for a batch, as an experiment would measure it."""
    received = in_precision_of(receiver, batch.received)
    with borrowed(receiver, received.device):
        return receiver(received, batch.noise_variance, batch.users)


def receiver_losses(
    receiver: Receiver,
    batch: Batch,
    rounds: int = 3,
    loss: Loss | None = None,
    weights: Mapping[str, float] | None = None,
) -> dict[str, Tensor]:
    """The weighted losses of a batch by name, averaged over its first rounds. Minimise their sum.

    Args:
        receiver: Its stages with parameters that require a gradient are the ones to be trained.
        batch: From `SimulatedFrames.batches` or `SavedFrames.batches`.
        rounds: How many rounds to learn from.
        loss: A function of a `Replay`, in place of `default_losses`.
        weights: By name, in place of the default weights. Those of your own losses are 1.

    Returns:
        A real scalar with its gradient for each loss.
    """
    check_integer("rounds", rounds, 1, 1000)
    return losses_of(receiver, watch(receiver, batch, rounds)[1], batch.truth, loss, weights)


def losses_of(
    receiver: Receiver,
    calls: list[Call],
    truth: Truth,
    loss: Loss | None,
    weights: Mapping[str, float] | None,
) -> dict[str, Tensor]:
    """`receiver_losses`, from the recorded calls of the rounds to learn from."""
    means = mean_losses(receiver, calls, truth, loss)
    known = weights_for(receiver.refiner, dict.fromkeys(means, 1.0) | DEFAULT_WEIGHTS, weights)
    return {name: known[name] * mean for name, mean in means.items()}


def weights_for(
    stage: nn.Module, defaults: Mapping[str, float], given: Mapping[str, float] | None
) -> dict[str, float]:
    """The losses' weights: those `given`, or else the stage's own, or else the `defaults`."""
    known = {**defaults, **getattr(stage, "loss_weights", {})}
    return known | known_keys(given or {}, known, "loss")


def mean_losses(
    receiver: Receiver, calls: list[Call], truth: Truth, loss: Loss | None
) -> dict[str, Tensor]:
    """Each loss before its weight, averaged over the rounds of the recorded calls."""
    rounds, totals = by_round(receiver, calls, truth), defaultdict[str, Any](int)
    for recorded, seen in rounds:
        replay = Replay(receiver, {call.slot: call for call in recorded}, seen)
        with _frozen_in_eval_mode(receiver):
            parts = (loss or default_losses)(replay)
        for name, part in (parts if isinstance(parts, Mapping) else {"own": parts}).items():
            if not isinstance(part, Tensor) or part.ndim or part.is_complex():
                raise InputError(f"the loss {name!r} must be a real tensor with no axes")
            totals[name] = totals[name] + part / len(rounds)
    if not totals:
        raise InputError(
            "there is no loss: give the detector, an estimator or the refiner a parameter that "
            "requires a gradient, or pass a loss of your own"
        )
    return dict(totals)


@contextmanager
def _frozen_in_eval_mode(receiver: Receiver) -> Iterator[None]:
    """A stage that does not learn keeps its running statistics too."""
    trained = [getattr(receiver, slot) for slot in trained_slots(receiver)]
    learning = {part for stage in trained for part in stage.modules()}
    stages = nn.ModuleList(s for slot in ALL_SLOTS if (s := getattr(receiver, slot)) is not None)
    with modes_kept(stages):
        for part in (part for part in stages.modules() if part not in learning):
            part.training = False
        yield
