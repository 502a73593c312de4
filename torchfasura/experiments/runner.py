"""Runs receivers on numbered frames, and never runs a frame twice."""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any
from weakref import WeakSet

import torch
from torch import nn
from tqdm import tqdm

from torchfasura.building.recipes import Recipe, Source
from torchfasura.building.sources import is_file, spec_of
from torchfasura.channel import Frame, Purpose, RayleighChannel, draw_frame, frame_generator
from torchfasura.core import limits
from torchfasura.core.checks import resolve_device, wait_for
from torchfasura.core.errors import InputError, check_integer, check_number
from torchfasura.core.fast_path import on_fast_path, pure_torch
from torchfasura.core.seeding import seeded
from torchfasura.core.tensors import moved
from torchfasura.experiments.genies import Genie
from torchfasura.experiments.results import Outcome, Point, Results
from torchfasura.experiments.revisions import maker
from torchfasura.experiments.setup import Setup
from torchfasura.experiments.workers import Workers
from torchfasura.metrics import Counts, count_errors
from torchfasura.receiver import Decoded, Receiver
from torchfasura.receiver.memory import batch_size_for, check_memory
from torchfasura.scheme import Codebook, Scheme, System
from torchfasura.scheme.system import check_messages


class Runner:
    """Measures points for one experiment.

    Args:
        receivers: What to measure. Equal names are told apart by a number.
        setup: The world to measure them in.
    """

    def __init__(self, receivers: Sequence[Source], setup: Setup) -> None:
        if not receivers:
            raise InputError("name at least one receiver")
        self.setup, self.recipes = setup, _named(map(Recipe.of, receivers))
        self.workers = Workers(resolve_device(setup.device))
        self.results, self.interrupted = Results({}), False
        self.bar: Any = tqdm(disable=True)
        self._built: dict[str, Receiver] = {}
        self._started: WeakSet[nn.Module] = WeakSet()
        self._placed = lru_cache(maxsize=2)(partial(moved, device=self.workers.device))
        # Built once, so that a file that changes during the run cannot change what is measured.
        self._stages = {name: recipe.arguments() for name, recipe in self.recipes.items()}
        self._systems = {
            name: self._system(name) for name, r in self.recipes.items() if r.is_system
        }
        self._effects: list[Any] = list(setup.channel_for(1).effects)

    @contextmanager
    def running(self, task: dict[str, Any], frames: int = 0) -> Iterator[None]:
        """Hold the result file and the progress bar. Ctrl-C ends the block and sets `interrupted`.

        Args:
            task: What is asked, other than how much effort. It joins the file's configuration.
            frames: How many frames are expected, for the time left.
        """
        receivers = {name: recipe.identity() for name, recipe in self.recipes.items()}
        for name, system in self._systems.items():
            receivers[name] |= {
                "message_bits": system.message_bits,
                "channel_uses": system.channel_uses,
            }
        config = {**task, **self.setup.identity(), "receivers": receivers}
        first, self.results = self.workers.rank == 0, Results(config)
        with ExitStack() as stack:
            if self.setup.pure_torch:
                stack.enter_context(pure_torch())
            if self.setup.output is not None and first:
                self._resume(self.setup.output, config, stack)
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
            size = min(workers.from_all([self._batch_size(point, len(missing))]))
        self.bar.set_description(f"{point.receiver} K={point.users} {point.ebn0_db:g} dB", False)
        self.bar.total = max(self.bar.total or 0, self.bar.n + frames - start)
        self.bar.update(frames - start - len(missing))
        for first in range(0, len(missing), size * workers.size):
            mine = missing[first : first + size * workers.size][workers.rank :: workers.size]
            outcomes = list(zip(mine, self._run(point, mine) if mine else [], strict=True))
            for number, outcome in sorted(workers.from_all(outcomes)):
                self.results.add(point, number, outcome)
                self.bar.update()
        return self.results.counts(point, frames)

    def receiver(self, point: Point) -> Receiver:
        """The receiver of a point, on this worker's device."""
        recipe, built = self.recipes[point.receiver], self._built.get(point.receiver)
        codebook = self._placed(self.setup.codebook_for(recipe, point.users))
        if built is None or built.codebook is not codebook:
            # Receivers of other codebooks are let go, so that those can be freed.
            self._built = {name: r for name, r in self._built.items() if r.codebook is codebook}
            recipe.check(codebook.scheme)
            stages: dict[str, Any] = {
                key: moved(value, codebook.device) if isinstance(value, nn.Module) else value
                for key, value in self._stages[point.receiver].items()
            }
            built = self._built[point.receiver] = Receiver(codebook, **stages).eval()
        return built

    def frame(self, point: Point, number: int) -> Frame:
        """A frame of a point. It is the same for every receiver, worker and batch size."""
        setup, decoder = self.setup, self._decoder(point)
        sender = decoder if isinstance(decoder, System) else decoder.codebook
        generator = frame_generator(Purpose[setup.purpose.upper()], setup.seed, number)
        channel = RayleighChannel(point.antennas, self._effects)
        return draw_frame(sender, channel, point.users, point.ebn0_db, generator, setup.poisson)

    def decode(self, point: Point, frames: list[Frame]) -> tuple[Decoded, float]:
        """What the point's receiver makes of a batch, and the seconds that it took."""
        receiver, received = self._decoder(point), torch.stack([f.received for f in frames])
        for module in receiver.modules():
            if isinstance(module, Genie):
                module.reveal(frames)
        told = frames[0].noise_variance, torch.tensor([len(frame.messages) for frame in frames])
        blind = self._is_blind(point.receiver)
        if on_fast_path(received) and isinstance(receiver, Receiver):
            _load_kernels()
        with torch.no_grad(), seeded(received.device):
            wait_for(received.device)
            started = time.perf_counter()
            decoded: Decoded = receiver(received) if blind else receiver(received, *told)
        wait_for(received.device)
        seconds = time.perf_counter() - started
        if isinstance(receiver, System):
            check_messages(receiver, decoded, len(frames))
        return decoded, seconds

    def _decoder(self, point: Point) -> Receiver | System:
        name = point.receiver
        return self._systems[name] if name in self._systems else self.receiver(point)

    def _system(self, name: str) -> System:
        system = self._stages[name]["system"]
        if not isinstance(system, System):
            raise InputError(f"{type(system).__name__} must subclass torchfasura.scheme.System")
        if self._is_blind(name):
            raise InputError(f"{name} must be told the users and the noise, so it cannot be blind")
        return moved(system, self.workers.device).eval()

    def _batch_size(self, point: Point, most: int) -> int:
        if point.receiver in self._systems:
            return self.setup.batch_size or 1
        sizes = self.receiver(point).codebook.scheme, point.users, point.antennas
        size = self.setup.batch_size or batch_size_for(*sizes, self.workers.device)
        check_memory(*sizes, min(size, most), self.workers.device)
        return size

    def _is_blind(self, receiver: str) -> bool:
        return self.setup.blind or self.recipes[receiver].blind

    def _maker(self, receiver: str, loads: Iterable[int]) -> dict[str, int | str]:
        effects = [f"channel effect {number + 1}" for number in range(len(self._effects))]
        given = self.recipes[receiver].settings | dict(
            zip(effects, self.setup.channel, strict=True)
        )
        built = self._stages[receiver] | dict(zip(effects, self._effects, strict=True))
        parts = {name: part for name, part in built.items() if isinstance(part, nn.Module)}
        live = [name for name in parts if given[name] is parts[name]]
        # Nor does a configuration say what a stage holds if it was saved by its parts.
        live += [n for n in parts if is_file(given[n]) and "parts" in spec_of(given[n], n)]
        recipe = self.recipes[receiver]
        schemes = [] if recipe.is_system else [self.setup.scheme_for(recipe, k) for k in loads]
        return maker(parts, live, self._is_blind(receiver), schemes)

    def _resume(self, path: str | Path, config: dict[str, Any], stack: ExitStack) -> None:
        """Hold the result file. Frames that may have come from other code must prove themselves."""
        makers = {name: self._maker(name, config.get("users", ())) for name in self.recipes}
        device = self.workers.device
        model = f" ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else ""
        self.results = stack.enter_context(
            Results.recording(path, config, makers, f"{device}{model}")
        )
        for name in [n for n, known in self.results.makers.items() if known is None and makers[n]]:
            stored = [
                (p, n, o.counts)
                for p, f in self.results.frames.items()
                if p.receiver == name
                for n, o in f.items()
            ]
            hidden = not self.setup.progress
            for point, number, counts in tqdm(
                stored, f"checking {name}", leave=False, disable=hidden
            ):
                if self._run(point, [number])[0].counts != counts:
                    raise InputError(
                        f"{path} holds frames of {name!r} from other code or weights (frame "
                        f"{number} at {point.ebn0_db:g} dB now decodes otherwise): choose "
                        "another file"
                    )
            self.results.confirm(name)

    def _run(self, point: Point, numbers: list[int]) -> list[Outcome]:
        frames = [self.frame(point, number) for number in numbers]
        if self.workers.device.type != "cpu" and self._decoder(point) not in self._started:
            self._started.add(self._decoder(point))
            self.decode(point, frames[:1])  # compiles kernels and loads libraries, off the clock
        decoded, seconds = self.decode(point, frames)
        rows = zip(decoded.messages, decoded.valid, (f.messages for f in frames), strict=True)
        return [
            Outcome(Counts(*count_errors(*row).tolist()), seconds / len(frames)) for row in rows
        ]


def check_grid(
    users: Iterable[int], antennas: Iterable[int], ebn0_db: Iterable[float], frames: int
) -> None:
    """Refuse a grid that cannot be run, before any of it is."""
    for count in users:
        check_integer("users", count, 0, limits.MAX_USERS)
    for count in antennas:
        check_integer("antennas", count, 1, limits.MAX_ANTENNAS)
    for level in ebn0_db:
        check_number("ebn0_db", level, -limits.MAX_EBN0_DB, limits.MAX_EBN0_DB)
    check_integer("frames", frames, 1, limits.MAX_FRAMES)


def _named(recipes: Iterable[Recipe]) -> dict[str, Recipe]:
    named: dict[str, Recipe] = {}
    for recipe in recipes:
        name = f"{recipe.name} ({len(named) + 1})" if recipe.name in named else recipe.name
        named[name] = replace(recipe, name=name)
    return named


@cache
def _load_kernels() -> None:
    """Decode a tiny frame, so that compiling is not counted in the first frame's time."""
    codebook = Codebook(Scheme.small())
    Receiver(codebook)(torch.ones(codebook.scheme.channel_uses, 1, dtype=torch.complex64), 1.0, 1)
