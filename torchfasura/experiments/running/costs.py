"""What a receiver costs: its parameters, and the arithmetic and memory of a frame."""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

from torch import nn

from torchfasura.core.modules import mark_as_observer
from torchfasura.experiments.formatting import Table
from torchfasura.experiments.running.counting import Tally, counting
from torchfasura.experiments.running.runner import Runner
from torchfasura.experiments.store.results import Point
from torchfasura.stages.slots import ALL_SLOTS

COUNTED_USERS, MOST_FRAMES = 200, 2  # counting is slow, so it takes the first few frames
REST = "the rest"
HEADER = "parameters", "GFLOP a frame", "s a frame", "peak MB"


@dataclass(frozen=True)
class Cost:
    """Of one receiver at one point. The manual says how each is counted."""

    parameters: int
    """Real numbers, frozen or not. A complex one is two."""
    flops: float
    """Real operations in a frame, the compiled kernels' included."""
    peak_bytes: int
    """The most that a frame's tensors take at once, beyond the receiver and its input."""
    frames: int
    """Over which `flops` is the mean and `peak_bytes` the largest."""
    uncounted: tuple[str, ...] = ()
    """Operators with no formula. If there are any, `flops` is too low."""
    stages: dict[str, tuple[int, float]] = field(default_factory=dict)
    """The parameters and the flops of each slot, without the stages that it calls."""

    @classmethod
    def of(cls, runner: Runner, point: Point) -> "Cost":
        """Decode a point's first frames again, one at a time, and count."""
        receiver, tallies, by_stage = runner.receiver(point), list[Tally](), Counter[str]()
        held = {slot: getattr(receiver, slot, None) for slot in ALL_SLOTS}
        stages = {slot: stage for slot, stage in held.items() if isinstance(stage, nn.Module)}
        frames = min(-(-COUNTED_USERS // max(point.users, 1)), MOST_FRAMES)
        runner.warm_up(point)
        for number in range(frames):
            with _counted(receiver, stages, by_stage, tallies):
                runner.decode(point, [runner.frame(point, number)])
        shares = {slot: (_parameters(s), by_stage[slot] / frames) for slot, s in stages.items()}
        others = _parameters(receiver, but=nn.ModuleList(stages.values()))
        return cls(
            _parameters(receiver),
            by_stage.total() / frames,
            max(tally.peak_bytes for tally in tallies),
            frames,
            tuple(sorted({name for tally in tallies for name in tally.uncounted})),
            shares | {REST: (others, by_stage[REST] / frames)},
        )

    def as_dict(self) -> dict[str, Any]:
        """Plain values, for JSON."""
        stages = {slot: {"parameters": p, "flops": f} for slot, (p, f) in self.stages.items()}
        return asdict(self) | {"uncounted": " ".join(self.uncounted), "stages": stages}

    def cells(self, seconds: float) -> tuple[str, ...]:
        """Those under `HEADER`."""
        flops = _digits(self.flops / 1e9) + "".join(f" + {name}" for name in self.uncounted)
        return str(self.parameters), flops, _digits(seconds), _digits(self.peak_bytes / 1e6)

    def by_stage(self) -> Table:
        """A row for each slot."""
        rows = [(slot, p, _digits(flops / 1e9)) for slot, (p, flops) in self.stages.items()]
        whole = self.cells(0)
        caption = f"Cost by stage, over {self.frames} frames; the peak is {whole[-1]} MB"
        return Table(("stage", *HEADER[:2]), [*rows, ("all", *whole[:2])], caption)


@contextmanager
def _counted(
    receiver: nn.Module, stages: dict[str, nn.Module], by_stage: Counter[str], tallies: list[Tally]
) -> Iterator[None]:
    """Count within the receiver's call, and give each operation to the innermost stage."""
    inside: list[str] = []

    def cross(slot: str | None, *_: object) -> None:
        if inside:
            by_stage[inside[-1]] += tallies[-1].flops  # type: ignore[assignment]
            tallies[-1].flops = 0
        else:
            tallies.append(counter.enter_context(counting()))
        inside.append(slot) if slot else inside.pop()
        if not inside:
            counter.close()

    with ExitStack() as hooks, ExitStack() as counter:
        for slot, module in (stages | {REST: receiver}).items():
            enter, leave = (
                mark_as_observer(partial(cross, slot)),
                mark_as_observer(partial(cross, None)),
            )
            hooks.enter_context(module.register_forward_pre_hook(enter, prepend=True))
            hooks.enter_context(module.register_forward_hook(leave))
        yield


def _parameters(module: nn.Module, but: nn.Module | None = None) -> int:
    others = set() if but is None else {*but.parameters()}
    return sum(p.numel() * (1 + p.is_complex()) for p in module.parameters() if p not in others)


def _digits(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"
