"""Running receivers through the scorecard's scenarios, beside our own."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn
from tqdm import tqdm

from torchfasura.core.checks import resolve_device
from torchfasura.core.errors import InputError, check_integer, unknown_name_error
from torchfasura.core.plain import as_list, to_plain
from torchfasura.experiments.comparison import Difference
from torchfasura.experiments.running.costs import Cost
from torchfasura.experiments.running.runner import Runner, check_grid, named
from torchfasura.experiments.running.workers import is_first
from torchfasura.experiments.scorecards.cards import YARDSTICKS, Score, Scorecard
from torchfasura.experiments.scorecards.scenarios import (
    CARD_SEED,
    CARD_VERSION,
    SCENARIOS,
    Scenario,
)
from torchfasura.experiments.setup import Setup
from torchfasura.experiments.simulation import Simulation
from torchfasura.experiments.store.results import Point
from torchfasura.experiments.sweeps import search_lines
from torchfasura.experiments.thresholds import (
    CountsByLevel,
    Search,
    Threshold,
    estimate_threshold,
    threshold_difference,
)
from torchfasura.metrics import Counts
from torchfasura.scheme import Codebook, Pilots
from torchfasura.serialization.codebooks import CodebookId, resolve_scheme
from torchfasura.serialization.recipes import Recipe, Sources

Scenarios = str | Scenario | Sequence[str | Scenario]
LIKE_PERCENT = 5  # how far a rival's B and n may be from the scenario's


class _CannotRun(Exception):
    """A receiver has failed in one scenario, and the card goes on."""


class _Measured(NamedTuple):
    score: Score
    counts: Sequence[Counts] = ()
    curve: CountsByLevel | None = None


def scorecard(
    receivers: Sources = (),
    only: Scenarios = (),
    thresholds: bool = False,
    effort: int = 1,
    output: str | Path | None = None,
    device: str | torch.device | None = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> Scorecard:
    """Run receivers in fixed scenarios, beside `paper` and our best preset, on the same frames.

    Args:
        receivers: Presets' names, YAML files, checkpoints or, in Python, objects.
        only: The scenarios to run, by name. By default all.
        thresholds: Also search for the Eb/N0 at which P_e is 0.05. It takes several times longer.
        effort: Take this many times each scenario's frames, for narrower intervals.
        output: A folder that keeps every frame's counts. The same command resumes it.
        device: cpu, cuda or cuda:N. By default CUDA where it exists.
        batch_size: Frames decoded together. By default 1 on the CPU, and what fits on CUDA.
        progress: Show progress bars.

    Returns:
        Each receiver's P_e, paired differences and cost in each scenario, or why it cannot run.
    """
    scenarios, effort = _chosen(only), to_plain(effort)
    check_integer("effort", effort, 1, 1000)
    given = [Recipe.of(receiver) for receiver in as_list(receivers)]
    for recipe in given:
        recipe.arguments()  # a file that is missing is no scenario's fault
    if output is not None and Path(output).expanduser().is_file():
        raise InputError(f"{output} is a file: a scorecard's output is a folder")
    setup = Setup(
        seed=CARD_SEED, device=resolve_device(device), batch_size=batch_size, progress=progress
    )
    ours = {name: Recipe.of(name) for name in ("paper", *(s.best for s in SCENARIOS.values()))}
    ours |= {each.best: Recipe.of(each.best) for each in scenarios}
    others = named(recipe for recipe in given if recipe not in ours.values())
    everyone = named([*ours.values(), *others.values()])
    theirs = [
        *(recipe.name for recipe in given if recipe in ours.values()),
        *[*everyone][len(ours) :],
    ]
    rows = [(s, name) for s in scenarios for name in dict.fromkeys(["paper", s.best, *theirs])]
    done: dict[tuple[str, str], _Measured] = {}
    try:
        for scenario, name in tqdm(
            rows, "scorecard", disable=not (progress and is_first()), leave=False
        ):
            file = None if output is None else Path(output, f"{scenario.name}.jsonl")
            there = replace(setup, scheme=scenario.scheme, channel=scenario.channel, output=file)
            done[scenario.name, name] = _measure(
                scenario, everyone[name], there, thresholds, effort
            )
    except KeyboardInterrupt:
        pass
    is_standard = all(each == SCENARIOS.get(each.name) for each in scenarios)
    scores = [_paired(each, done) for each in done.values()]
    return Scorecard(scores, CARD_VERSION if is_standard else None, len(done) < len(rows))


def _chosen(only: Scenarios) -> list[Scenario]:
    chosen: dict[str, Scenario] = {}
    for each in as_list(only) or SCENARIOS:
        name = str(each).strip().lower().replace("_", "-")
        if not isinstance(each, Scenario) and (each := SCENARIOS.get(name)) is None:
            raise unknown_name_error("scenario", name, SCENARIOS)
        check_grid([each.users], [each.antennas], [each.ebn0_db], each.frames)
        if chosen.setdefault(each.name, each) != each:
            raise InputError(f"two scenarios are named {each.name!r}: rename one")
    return [*chosen.values()]


def _measure(
    scenario: Scenario, recipe: Recipe, setup: Setup, thresholds: bool, effort: int
) -> _Measured:
    point = Point(recipe.name, scenario.users, scenario.antennas, scenario.ebn0_db)
    frames, curve, found = effort * scenario.frames, None, None
    search = replace(scenario.search, most_frames=effort * scenario.search.most_frames)
    task: dict[str, Any] = {key: [getattr(point, key)] for key in Point._fields[1:]}
    try:
        with _its_own_fault():
            runner, remark = _runner(scenario, recipe, setup)
        with runner.running(task | {"search": search.identity()}), _its_own_fault():
            counts = runner.measure(point, frames)
            (cost, *_) = runner.workers.together(lambda: [Cost.of(runner, point)])
            if thresholds:
                curve, found = _threshold(runner, point, search)
    except _CannotRun as reason:
        return _Measured(Score(scenario, recipe.name, str(reason)))
    if runner.interrupted:
        raise KeyboardInterrupt
    run = Simulation.of(runner.results, point, frames)
    return _Measured(
        Score(scenario, recipe.name, None, run, cost, found, remark=remark), counts, curve
    )


def _threshold(runner: Runner, point: Point, search: Search) -> tuple[CountsByLevel, Threshold]:
    try:
        with _its_own_fault():
            (curve,) = search_lines(runner, [point[:3]], search).values()
    except _CannotRun as reason:
        return {}, Threshold(None, (None, None), 0, f"cannot run: {reason}")
    return curve, estimate_threshold(curve, search.target, search.least_frames)


def _runner(scenario: Scenario, recipe: Recipe, setup: Setup) -> tuple[Runner, str]:
    """A runner for one receiver on the scenario's transmitter, or on a rival's of like sizes."""
    scheme = resolve_scheme(scenario.scheme, scenario.users)
    remarks = _remarks_on_moving(recipe, CodebookId(scheme, 0)) + ["blind"] * recipe.blind
    # Beside `paper`, a rival keeps its transmitter.
    recipes = {"paper": Recipe.of("paper"), recipe.name: replace(recipe, codebook=None)}
    runner = Runner([*recipes.values()], replace(setup, codebook_seed=0))
    ours, theirs = (runner.links[name].sender([scenario.users]) for name in ("paper", recipe.name))
    for size in ("message_bits", "channel_uses"):
        own, wanted = getattr(theirs, size), getattr(scheme, size)
        if 100 * abs(own - wanted) > LIKE_PERCENT * wanted:
            raise InputError(
                f"its {size} is {own}, which is not within {LIKE_PERCENT}% of {wanted}"
            )
    runner.links[recipe.name].ends(scenario.users)
    return runner, ", ".join(["own transmitter"] * (theirs != ours) + remarks)


def _remarks_on_moving(recipe: Recipe, there: CodebookId) -> list[str]:
    """What to say of a receiver that was made for another codebook. Raises if it cannot move."""
    own = None if recipe.codebook_checkpoint is None else recipe.codebook_checkpoint.codebook_id
    own = own if recipe.codebook is None else CodebookId.of(recipe.codebook)
    if own is None or own == there:
        return []
    if own.seed is None:
        raise InputError(
            f"it has its own transmitter ({own}), and the card's is fixed: use compare"
        )
    for slot, stage in recipe.settings.items():
        if isinstance(stage, nn.Module) and any(
            isinstance(m, Codebook | Pilots) for m in stage.modules()
        ):
            raise InputError(
                f"its {slot} holds another codebook ({own}): read round.codebook instead"
            )
    is_alike = own.seed == 0 and vars(own.scheme) | {"crc_bits": 0} == vars(there.scheme) | {
        "crc_bits": 0
    }
    return [] if is_alike else [f"made for {own}"]


@contextmanager
def _its_own_fault() -> Iterator[None]:
    try:
        yield
    except OSError:  # a full disk is not the receiver's
        raise
    except Exception as error:
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise _CannotRun(kind + " ".join(str(error).split())) from error


def _paired(measured: _Measured, done: dict[tuple[str, str], _Measured]) -> Score:
    """The score, with its differences from the yardsticks that came before it."""
    score, counts, curve = measured
    scenario, rates, levels = score.scenario, {}, {}
    for key, name in zip(YARDSTICKS, ("paper", scenario.best), strict=True):
        if name == score.receiver:
            break
        if counts and (other := done[scenario.name, name]).counts:
            rates[key] = Difference.in_error_rate(other.counts, counts)
            rule = scenario.search.target, scenario.search.least_frames
            if curve and other.curve and (gain := threshold_difference(other.curve, curve, *rule)):
                levels[key] = Difference(*gain)
    return replace(score, p_e_differences=rates, db_differences=levels)
