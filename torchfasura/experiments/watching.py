"""Recording each call of a receiver's stages, through hooks that are then taken off."""

import time
from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import nn

from torchfasura.core.checks import wait_for
from torchfasura.core.errors import InputError
from torchfasura.core.modules import is_compiled, uncompiled
from torchfasura.metrics import Truth
from torchfasura.receiver import Receiver
from torchfasura.stages import SLOTS, Round


@dataclass(frozen=True)
class Call:
    """One call of a stage, with the seconds spent in it and not in stages that it called."""

    slot: str
    arguments: tuple[Any, ...]
    output: Any
    seconds: float

    @property
    def round(self) -> Round:
        """The round that the stage was given."""
        return self.arguments[0]


@contextmanager
def watching(
    receiver: Receiver,
    timed: bool = True,
    slots: Sequence[str] = SLOTS,
    constant: Container[str] = (),
) -> Iterator[list[Call]]:
    """Record every call of some stages.

    Args:
        receiver: Whose stages they are.
        timed: Wait for the device around each call, so that its seconds are right.
        slots: The stages to record.
        constant: Those of them to run without gradients.
    """
    calls: list[Call] = []
    grad_modes: list[bool] = []
    open_calls: list[float] = []  # when each began, moved on by the time of its inner calls

    def now() -> float:
        if timed:
            wait_for(receiver.codebook.device)
        return time.perf_counter()

    def enter(slot: str, *_: Any) -> None:
        grad_modes.append(torch.is_grad_enabled())
        torch.set_grad_enabled(grad_modes[-1] and slot not in constant)
        open_calls.append(now())

    def leave(slot: str, _: nn.Module, arguments: tuple[Any, ...], output: Any) -> None:
        seconds = now() - open_calls.pop()
        open_calls[:] = [began + seconds for began in open_calls]
        torch.set_grad_enabled(grad_modes.pop())
        calls.append(Call(slot, arguments, output, seconds))

    stages = {slot: getattr(receiver, slot) for slot in slots}
    with ExitStack() as hooks, torch.set_grad_enabled(torch.is_grad_enabled()):
        # A graph that was compiled before would not call the new hooks.
        if uncompiled(receiver) is not receiver or any(
            map(is_compiled, [receiver, *stages.values()])
        ):
            hooks.enter_context(torch.compiler.set_stance("force_eager"))
        for slot, stage in stages.items():
            hooks.enter_context(stage.register_forward_pre_hook(watcher(partial(enter, slot))))
            hooks.enter_context(stage.register_forward_hook(watcher(partial(leave, slot))))
        yield calls


def by_round(receiver: Receiver, calls: list[Call], truth: Truth) -> list[tuple[list[Call], Truth]]:
    """The calls of each round of the receiver's own stages, with the truth of that round."""
    rounds: dict[tuple[int, int], list[Call]] = defaultdict(list)
    for call in calls:
        each = rounds[id(call.round.selection), call.round.number]
        is_over = any(earlier.slot == "canceller" for earlier in each)  # a fallback's is left out
        each += [] if is_over else [call]
    own = [each for each in rounds.values() if any(call.slot == "refiner" for call in each)]
    paired = [(each, truth.seen_in(each[0].round)) for each in own]
    if sum(call.slot == "refiner" for call in calls) != len(own) or not all(
        each[0].round.remaining.shape == seen.present.shape[:-1]
        and seen.channels.shape[-1] in (0, each[0].round.antennas)  # 0 if they are unknown
        for each, seen in paired
    ):
        raise InputError(
            f"{type(receiver).__name__} does not run the loop once on the whole batch and all "
            "antennas, so its rounds cannot be matched with the truth: train or diagnose its "
            "stages in a plain Receiver"
        )
    return paired


def watcher(hook: Callable[..., None]) -> Callable[..., None]:
    """Mark a hook that changes nothing, so the loop may still skip what no refiner reads."""
    vars(hook)["only_watches"] = True
    return hook
