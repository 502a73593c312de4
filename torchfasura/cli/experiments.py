"""The commands that run simulations."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from torchfasura import experiments
from torchfasura.building.recipes import SETTINGS, Recipe
from torchfasura.cli import INTERRUPTED
from torchfasura.cli.options import Described, Options
from torchfasura.experiments import Search, Setup
from torchfasura.experiments.workers import is_first
from torchfasura.stages.slots import ALL_SLOTS


def simulate(arguments: Sequence[str]) -> int:
    """`torchfasura simulate`."""
    options = add_stages(_options(experiments.simulate)).parse(arguments)
    return _run(experiments.simulate, options, receiver=recipe_of(options))


def sweep(arguments: Sequence[str]) -> int:
    """`torchfasura sweep`."""
    options = _options(experiments.sweep).add_all(Search).parse(arguments)
    return _run(experiments.sweep, options, search=options.call(Search))


def compare(arguments: Sequence[str]) -> int:
    """`torchfasura compare`."""
    options = _options(experiments.compare, "receivers").add_all(Search).parse(arguments)
    return _run(experiments.compare, options, search=options.call(Search))


def diagnose(arguments: Sequence[str]) -> int:
    """`torchfasura diagnose`."""
    options = add_stages(_options(experiments.diagnose)).add_all(Search).parse(arguments)
    return _run(
        experiments.diagnose, options, receiver=recipe_of(options), search=options.call(Search)
    )


def predict(arguments: Sequence[str]) -> None:
    """`torchfasura predict`."""
    options = Options("predict", experiments.predict).add_all(experiments.predict)
    options.add("json", bool, False, "Print JSON, and nothing else, on standard output.")
    result = options.parse(arguments).call(experiments.predict)
    print(json.dumps(result.as_dict()) if options["json"] else result)


def check(arguments: Sequence[str]) -> int:
    """`torchfasura check`. Its status is 1 if the device disagrees."""
    options = Options("check", experiments.check_device).add_all(experiments.check_device)
    options.add("json", bool, False, "Print JSON, and nothing else, on standard output.")
    result = options.parse(arguments).call(experiments.check_device)
    print(
        json.dumps({"device": result.device, "receivers": result.rows()})
        if options["json"]
        else result
    )
    return int(not result.passed)


def add_stages(options: Options) -> Options:
    """Let each slot of the receiver be replaced."""
    for slot in ALL_SLOTS:
        options.add(
            slot, Described | None, None, "A class path, {class_path, init_args}, or weights."
        )
    options.add("grid", dict | None, None, "Fields of a ResourceGrid, such as {symbols: 100}.")
    options.add(
        "offset_cycles", list[float], None, "The largest timing and carrier offset to track."
    )
    options.add("max_rounds", int | None, None, "The most rounds for a frame.")
    options.add("patience", int | None, None, "Rounds in a row that may add no message.")
    options.add("min_confidence", float | None, None, "Withhold messages of a lower confidence.")
    options.add("fallback", bool | None, None, "Decode stalled frames with the paper's stages.")
    options.add("antennas_per_point", int | None, None, "Of a cell-free array.")
    return options


def recipe_of(options: Options) -> Recipe:
    """The receiver that the options describe."""
    recipe = Recipe.of(options["receiver"])
    cycles, changes = options["offset_cycles"], {key: options[key] for key in (*SETTINGS, "grid")}
    changed = recipe.changed(
        **changes, offset_cycles=cycles[0] if len(cycles) == 1 else cycles or None
    )
    return changed if changed == recipe else replace(changed, name=f"{recipe.name} (changed)")


def _options(function: Callable[..., Any], positional: str = "") -> Options:
    options = Options(function.__name__, function).add_all(function, positional=positional)
    options.add("json", bool, False, "Print JSON, and nothing else, on standard output.")
    options.add("tensorboard", str | None, None, "A folder in which to log the result.")
    return options.add_all(Setup)


def _run(function: Callable[..., Any], options: Options, **others: Any) -> int:
    result = options.call(function, setup=options.call(Setup), **others)
    if is_first():
        print(json.dumps(result.as_dict()) if options["json"] else result)
        if options["tensorboard"] is not None:
            from torchfasura.reports.tensorboard import log_result

            log_result(result, options["tensorboard"])
    return INTERRUPTED if result.interrupted else 0
