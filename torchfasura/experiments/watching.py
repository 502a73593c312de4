"""Recording each call of a receiver's stages, through hooks that are then taken off."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import nn

from torchfasura.core.anatomy import is_compiled, unwrapped
from torchfasura.core.checks import wait_for
from torchfasura.core.errors import InputError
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
def watching(receiver: Receiver, timed: bool = True) -> Iterator[list[Call]]:
    """Record every call of the receiver's stages. To be `timed`, each must wait for the device."""
    calls: list[Call] = []
    open_calls: list[float] = []  # when each began, moved on by the time of its inner calls

    def now() -> float:
        if timed:
            wait_for(receiver.codebook.device)
        return time.perf_counter()

    def leave(slot: str, _: nn.Module, arguments: tuple[Any, ...], output: Any) -> None:
        seconds = now() - open_calls.pop()
        open_calls[:] = [began + seconds for began in open_calls]
        calls.append(Call(slot, arguments, output, seconds))

    stages = {slot: getattr(receiver, slot) for slot in SLOTS}
    with ExitStack() as hooks:
        # A graph that was compiled before would not call the new hooks.
        if unwrapped(receiver) is not receiver or any(
            map(is_compiled, [receiver, *stages.values()])
        ):
            hooks.enter_context(torch.compiler.set_stance("force_eager"))
        for slot, stage in stages.items():
            enter = _watcher(lambda *_: open_calls.append(now()))
            hooks.enter_context(stage.register_forward_pre_hook(enter))
            hooks.enter_context(stage.register_forward_hook(_watcher(partial(leave, slot))))
        yield calls


def check_whole_frames(receiver: Receiver, calls: list[Call], truth: Truth) -> None:
    """Refuse calls that cannot be matched with the truth."""
    frames, antennas = truth.present.shape[:-1], truth.channels.shape[-1]  # 0 if they are unknown
    rounds = [call.round for call in calls if call.slot == "refiner"]
    if len({round.number for round in rounds}) != len(rounds) or any(
        round.remaining.shape != frames or antennas not in (0, round.received.shape[-1])
        for round in rounds
    ):
        raise InputError(
            f"{type(receiver).__name__} does not run the loop once on the whole batch and all "
            "antennas, so its rounds cannot be matched with the truth: train or diagnose its "
            "stages in a plain Receiver"
        )


def _watcher(hook: Callable[..., None]) -> Callable[..., None]:
    vars(hook)["only_watches"] = True  # so the loop may still skip what the refiner does not read
    return hook
