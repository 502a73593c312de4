"""Runs receivers on numbered frames, and never runs a frame twice."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from torchfasura.channel import Frame, Purpose, RayleighChannel, frame_generator
from torchfasura.channel.frames import repeatable_frame
from torchfasura.core import limits
from torchfasura.core.checks import CPU, resolve_device
from torchfasura.core.errors import InputError, check_integer, check_number
from torchfasura.core.fast_path import pure_torch
from torchfasura.core.tensors import on_device
from torchfasura.experiments.running.links import links_of
from torchfasura.experiments.running.prefetching import supplied
from torchfasura.experiments.running.workers import Workers
from torchfasura.experiments.setup import Setup
from torchfasura.experiments.store.descriptions import Description
from torchfasura.experiments.store.results import Outcome, Point, Results
from torchfasura.experiments.store.resuming import prove
from torchfasura.metrics import Counts, count_errors
from torchfasura.receiver import Decoded, Receiver
from torchfasura.receiver.memory import OomBatchSplitter
from torchfasura.serialization.recipes import Recipe, Source


class Runner:
    """Measures points for one experiment.

    Args:
        receivers: What to measure. Equal names are told apart by a number.
        setup: The world to measure them in.
    """

    def __init__(self, receivers: Sequence[Source], setup: Setup) -> None:
        if not receivers:
            raise InputError("name at least one receiver")
        self.setup, self.recipes = setup, named(map(Recipe.of, receivers))
        self.workers = Workers(resolve_device(setup.device))
        self.links = links_of([*self.recipes.values()], setup, self.workers.device)
        self.results, self.interrupted = Results({}), False
        self.bar: Any = tqdm(disable=True)
        self.halving = defaultdict[tuple[Any, ...], OomBatchSplitter](OomBatchSplitter)
        self._started: set[tuple[str, int]] = set()
        self._effects: list[Any] = list(setup.channel_for(None).effects)

    def antennas(self, given: int | None) -> int:
        """The number given, unless the channel contradicts it; or else the channel's own."""
        return RayleighChannel(given, self._effects).antennas

    @contextmanager
    def running(self, task: dict[str, Any], frames: int = 0) -> Iterator[None]:
        """Hold the result file and the progress bar. Ctrl-C ends the block and sets `interrupted`.

        Args:
            task: What is asked, other than how much effort. It joins the file's configuration.
            frames: How many frames are expected, for the time left.
        """
        loads, first = task.get("users") or [100], self.workers.rank == 0
        described = {
            name: Description(
                link.identity(), link.made_by(loads, self._effects), link.sender(loads), None
            )
            for name, link in self.links.items()
        }
        receivers = {name: each.identity for name, each in described.items()}
        self.results = Results({**task, **self.setup.identity(), "receivers": receivers}, described)
        with ExitStack() as stack:
            if self.setup.pure_torch:
                stack.enter_context(pure_torch())
            if self.setup.output is not None and first:
                self._resume(self.setup.output, stack)
            self.results.frames = self.workers.from_first(self.results.frames)
            hidden = not (self.setup.progress and first)
            # The delay keeps the bar out of the way of an error in the first receiver.
            bar = tqdm(total=frames, unit="frame", disable=hidden, leave=False, delay=0.01)
            self.bar = stack.enter_context(bar)
            try:
                yield
            except KeyboardInterrupt:
                self.interrupted = True

    def measure(self, point: Point, frames: int, start: int = 0) -> list[Counts]:
        """The counts of frames 0 to `frames`, of which the caller already has `start`."""
        missing = [n for n in range(start, frames) if n not in self.results.frames.get(point, ())]
        workers, size = self.workers, 1
        if missing:
            link, sizes = self.links[point.receiver], (point.users, point.antennas, len(missing))
            size = min(workers.together(lambda: [link.batch_size(*sizes)]))
        self.bar.set_description(f"{point.receiver} K={point.users} {point.ebn0_db:g} dB", False)
        self.bar.total = max(self.bar.total or 0, self.bar.n + frames - start)
        self.bar.update(frames - start - len(missing))
        supply = self._supply(point, missing[workers.rank :: workers.size])

        def outcomes(numbers: list[int]) -> list[tuple[int, Outcome]]:
            return [*zip(numbers, self.score(point, [*islice(supply, len(numbers))]), strict=True)]

        for first in range(0, len(missing), size * workers.size):
            mine = missing[first : first + size * workers.size][workers.rank :: workers.size]
            for number, outcome in sorted(workers.together(partial(outcomes, mine))):
                self.results.add(point, number, outcome)
                self.bar.update()
        return self.results.counts(point, frames)

    def receiver(self, point: Point) -> Receiver:
        """The receiver of a point, on this worker's device."""
        return self.links[point.receiver].ends(point.users)[1]

    def frame(self, point: Point, number: int) -> Frame:
        """A frame of a point. It is the same for every receiver, worker and batch size."""
        return self._frame(self.links[point.receiver].ends(point.users)[0], point, number)

    def decode(self, point: Point, frames: Sequence[Frame]) -> tuple[Decoded, float]:
        """What the point's receiver makes of a batch, and the seconds that it took."""
        return self.links[point.receiver].receive(point.users, frames)

    def warm_up(self, point: Point) -> None:
        """A GPU's first frame compiles kernels and loads libraries, which must not be measured."""
        if self.workers.device.type != "cpu" and point[:2] not in self._started:
            self.decode(point, [self.frame(point, 0)])
            self._started.add(point[:2])

    def score(self, point: Point, frames: Sequence[Frame]) -> list[Outcome]:
        """Each frame's counts and seconds, in as large a batch as memory allows."""
        return self.halving[point[:3]].run(partial(self._score, point), frames)

    def _frame(self, transmitter: Any, point: Point, number: int) -> Frame:
        generator = frame_generator(Purpose[self.setup.purpose.upper()], self.setup.seed, number)
        sizes = RayleighChannel(point.antennas, self._effects), point.users, point.ebn0_db
        return repeatable_frame(transmitter, *sizes, generator, self.setup.poisson)

    def _supply(self, point: Point, numbers: list[int]) -> Iterator[Frame]:
        def on_cpu() -> Callable[[int], Frame]:
            transmitter = self.links[point.receiver].ends(point.users)[0]
            return partial(self._frame, on_device(transmitter, CPU), point)

        channel, device = RayleighChannel(point.antennas, self._effects), self.workers.device
        return supplied(numbers, partial(self.frame, point), on_cpu, channel, device)

    def _resume(self, path: str | Path, stack: ExitStack) -> None:
        device = self.workers.device
        model = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
        makers = {name: each.made_by for name, each in self.results.described.items()}
        senders = {name: each.sender for name, each in self.results.described.items()}
        self.results = stack.enter_context(
            Results.recording(path, self.results.config, makers, f"{device}{model}", senders)
        )

        def counts(point: Point, number: int) -> Counts:
            return self.score(point, [self.frame(point, number)])[0].counts

        prove(self.results, path, counts, self.setup.progress)

    def _score(self, point: Point, frames: Sequence[Frame]) -> list[Outcome]:
        self.warm_up(point)
        decoded, seconds = self.decode(point, frames)
        rows = zip(decoded.messages, decoded.valid, (f.messages for f in frames), strict=True)
        return [
            Outcome(Counts(*count_errors(*row).tolist()), seconds / len(frames)) for row in rows
        ]


def check_grid(
    users: Iterable[int], antennas: Iterable[int | None], ebn0_db: Iterable[float], frames: int
) -> None:
    """Refuse a grid that cannot be run, before any of it is."""
    for count in users:
        check_integer("users", count, 0, limits.MAX_USERS)
    for given in (given for given in antennas if given is not None):
        check_integer("antennas", given, 1, limits.MAX_ANTENNAS)
    for level in ebn0_db:
        check_number("ebn0_db", level, -limits.MAX_EBN0_DB, limits.MAX_EBN0_DB)
    check_integer("frames", frames, 1, limits.MAX_FRAMES)


def named(recipes: Iterable[Recipe]) -> dict[str, Recipe]:
    """By their names, with a number after any that is taken."""
    taken: dict[str, Recipe] = {}
    for recipe in recipes:
        name = recipe.name
        while name in taken:
            name += f" ({len(taken) + 1})"
        taken[name] = replace(recipe, name=name)
    return taken
