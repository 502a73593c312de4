"""The losses of a batch: decode it, then run its first rounds again with gradients."""

from collections import defaultdict
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.memory import check_fits
from torchfasura.core.precision import full_precision_products
from torchfasura.core.state import preserve_modes, preserve_state
from torchfasura.core.tensors import has_parameters, in_precision_of, is_trainable, power
from torchfasura.experiments.diagnostics.traced_rounds import pair_rounds_with_truth
from torchfasura.metrics import Truth
from torchfasura.receiver import Call, Decoded, Receiver, trace_stages
from torchfasura.receiver.memory import frame_bytes
from torchfasura.serialization.config import match_keys
from torchfasura.stages import (
    SLOTS,
    Refined,
)
from torchfasura.training import losses
from torchfasura.training.batches import Batch
from torchfasura.training.replay import PARTS, UPSTREAM, Loss, Replay, trained_slots

# The graph of `best`, as measured: multiples of `frame_bytes`, and the candidates beyond the users.
GRAPH, GRAPH_A_ROUND, SPARE_ROWS = 6, 2, 96
DEFAULT_WEIGHTS = {
    "detection": 1.0,
    "first_channels": 1.0,
    "first_bits": 1.0,
    **losses.REFINER_WEIGHTS,
}


def default_losses(replay: Replay) -> dict[str, Tensor]:
    """The losses of each trained stage, not yet weighted. `docs/training.md` lists them.

    The codebook and the front end learn from the losses of all stages.
    """
    round, truth, parts = replay.round, replay.truth, {}
    judged = {*replay.calls} if {*replay.trained} & {*UPSTREAM} else {*replay.trained}
    # A stage that could be trained gives logits as its scores. The paper's give energies.
    if "detector" in judged:
        found = replay.candidates.shortlist or replay.candidates
        scored = (
            found
            if has_parameters(replay.receiver.detector)
            else losses.as_logits(round, found, truth)
        )
        parts["detection"] = losses.activity_loss(round, scored, truth)
    if {"channel_estimator", "symbol_estimator"} & judged:
        first = Refined(replay.candidates, replay.channels, replay.llrs)
        matched = truth.aligned_with(round, replay.candidates)
        parts["first_channels"] = losses.channel_loss(round, first, matched)
        parts["first_bits"] = losses.bit_loss(round, first, matched)
    if "refiner" in judged:
        parts |= losses.estimate_losses(round, replay.refined, truth)
    if "refiner" in judged and has_parameters(replay.receiver.refiner):
        parts |= losses.score_losses(round, replay.refined, replay.words, truth)
    return parts


def denoising_loss(replay: Replay) -> dict[str, Tensor]:
    """A loss for the front end: the normalised error of its samples against `replay.clean`."""
    errors = power(replay.round.received - replay.clean).sum((-2, -1))
    return {"samples": (errors / power(replay.clean).sum((-2, -1)).clamp_min(1e-12)).mean()}


def watch(
    receiver: Receiver, batch: Batch, rounds: int | None = None, upstream: Container[str] = ()
) -> tuple[Decoded, list[Call]]:
    """Decode a batch for at most `rounds`, and record every call of a stage.

    Only the samples and residuals have gradients, and only if the codebook or the front end is
    among the `upstream` parts to be trained.
    """
    received = in_precision_of(receiver, batch.received)
    is_live = torch.is_grad_enabled() and any(part in upstream for part in UPSTREAM)
    if is_live and "codebook" in upstream and not received.requires_grad:
        raise InputError(
            "these frames have no gradient for the codebook's parameters. They must come from "
            "SimulatedFrames on that codebook, and a channel code's parameters get none: freeze "
            "those that are not to learn with requires_grad_(False)"
        )
    if is_live:
        _check_graph_fits(receiver, batch, min(receiver.max_rounds, rounds or receiver.max_rounds))
    no_grad_slots = {*SLOTS} - {"canceller"}
    with (
        torch.set_grad_enabled(is_live),
        _frozen_in_eval_mode(receiver),
        trace_stages(
            receiver, max_rounds=rounds, timed=False, no_grad_slots=no_grad_slots
        ) as trace,
    ):
        return receiver(received, batch.noise_variance, batch.users), trace.calls


def _check_graph_fits(receiver: Receiver, batch: Batch, rounds: int) -> None:
    frames, _, antennas = batch.received.shape
    users = batch.truth.present.shape[-1]
    each = frame_bytes(receiver.codebook.scheme, users + SPARE_ROWS, antennas)
    needed = frames * each * (GRAPH + GRAPH_A_ROUND * rounds)
    what = f"the gradients of {rounds} rounds of {frames} frames with {users} users"
    check_fits(what, needed, batch.received.device, "lower batch_size, rounds or the users")


def evaluate(receiver: Any, batch: Batch) -> Decoded:
    """What any receiver returns for a batch, as an experiment would measure it."""
    received = in_precision_of(receiver, batch.received)
    with preserve_state(receiver, received.device):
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
        receiver: Its parts with parameters that require a gradient are the ones to be trained.
        batch: From `SimulatedFrames.batches` or `SavedFrames.batches`.
        rounds: How many rounds to learn from.
        loss: A function of a `Replay`, in place of `default_losses`.
        weights: By name, in place of the default weights. Those of your own losses are 1.

    Returns:
        A real scalar with its gradient for each loss.
    """
    check_integer("rounds", rounds, 1, 1000)
    _, calls = watch(receiver, batch, rounds, trained_slots(receiver))
    return losses_of(receiver, calls, batch.truth, loss, weights)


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
    return known | match_keys(given or {}, known, "loss")


def mean_losses(
    receiver: Receiver, calls: list[Call], truth: Truth, loss: Loss | None
) -> dict[str, Tensor]:
    """Each loss before its weight, averaged over the rounds of the recorded calls."""
    rounds, totals = pair_rounds_with_truth(receiver, calls, truth), defaultdict[str, Any](int)
    for recorded, seen in rounds:
        replay = Replay(receiver, {call.slot: call for call in recorded}, seen)
        with _frozen_in_eval_mode(receiver), full_precision_products():
            parts = (loss or default_losses)(replay)
        for name, part in (parts if isinstance(parts, Mapping) else {"own": parts}).items():
            if not isinstance(part, Tensor) or part.ndim or part.is_complex():
                raise InputError(f"the loss {name!r} must be a real tensor with no axes")
            totals[name] = totals[name] + part / len(rounds)
    if not totals:
        raise InputError(
            "there is no loss: give the codebook, the front end, the detector, an estimator or the "
            "refiner a parameter that requires a gradient, or pass a loss of your own"
        )
    return dict(totals)


@contextmanager
def _frozen_in_eval_mode(receiver: Receiver) -> Iterator[None]:
    """A frozen stage, or a frozen part of one, keeps its running statistics too."""
    stages = nn.ModuleList(s for part in PARTS if (s := getattr(receiver, part, None)) is not None)
    learning = {part for stage in stages for part in _learning_parts(stage)}
    with preserve_modes(stages):
        for part in (part for part in stages.modules() if part not in learning):
            part.training = False
        yield


def _learning_parts(module: nn.Module, inside_one: bool = False) -> Iterator[nn.Module]:
    if is_trainable(module) or (inside_one and not has_parameters(module)):
        yield module
        for child in module.children():
            yield from _learning_parts(child, True)
