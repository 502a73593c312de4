"""The commands that run simulations."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchfasura import experiments
from torchfasura.cli import INTERRUPTED
from torchfasura.cli.options import Described, Options
from torchfasura.core.errors import InputError
from torchfasura.experiments import Search, Setup
from torchfasura.experiments.running.workers import is_first
from torchfasura.reports.card_picture import check_picture, plot_scorecard
from torchfasura.reports.typesetting import check_table, write_table
from torchfasura.serialization.recipes import SETTINGS, Recipe
from torchfasura.stages.slots import ALL_SLOTS

# Each option's help, what checks its file before the run, and what writes it.
FILES: dict[str, tuple[str, Callable[..., object], Callable[..., object]]] = {
    "table": ("A .tex, .md or .csv file for the result's tables.", check_table, write_table),
    "picture": ("A .png, .pdf or .svg file for the whole card.", check_picture, plot_scorecard),
}


def simulate(arguments: Sequence[str]) -> int:
    """`torchfasura simulate`."""
    options = add_stages(_options(experiments.simulate)).parse(arguments)
    return _run(experiments.simulate, options, receiver=recipe_of(options))


def sweep(arguments: Sequence[str]) -> int:
    """`torchfasura sweep`."""
    options = _with_files(_options(experiments.sweep), "table").add_all(Search).parse(arguments)
    return _run(experiments.sweep, options, search=options.call(Search))


def compare(arguments: Sequence[str]) -> int:
    """`torchfasura compare`."""
    options = _with_files(_options(experiments.compare, "receivers"), "table")
    options.add_all(Search).parse(arguments)
    return _run(experiments.compare, options, search=options.call(Search))


def scorecard(arguments: Sequence[str]) -> int:
    """`torchfasura scorecard`."""
    options = _with_files(_printing(experiments.scorecard, "receivers"), "table", "picture")
    return _run(experiments.scorecard, options.parse(arguments))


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
    return _printing(function, positional).add_all(Setup)


def _printing(function: Callable[..., Any], positional: str) -> Options:
    options = Options(function.__name__, function).add_all(function, positional=positional)
    options.add("json", bool, False, "Print JSON, and nothing else, on standard output.")
    options.add("tensorboard", str | None, None, "A folder in which to log the result.")
    return options


def _with_files(options: Options, *names: str) -> Options:
    for name in names:
        options.add(name, str | None, None, FILES[name][0])
    options.add("overwrite", bool, False, f"Let the {' or the '.join(names)} replace a file.")
    return options


def _run(function: Callable[..., Any], options: Options, **others: Any) -> int:
    files = {name: path for name in FILES if (path := options.values.get(name)) is not None}
    for name, path in files.items():
        FILES[name][1](path, options["overwrite"])
        if Path(path).resolve() == Path(options["output"] or ".").resolve():
            raise InputError(f"--{name} and --output both name {path}: choose another file")
    setup = {"setup": options.call(Setup)} if "scheme" in options.names else {}
    result = options.call(function, **setup, **others)
    if is_first():
        print(json.dumps(result.as_dict()) if options["json"] else result)
        # A file would look whole, and then be in the way of the command that resumes.
        for name, path in ({} if result.interrupted else files).items():
            FILES[name][2](result, path, options["overwrite"])
        if options["tensorboard"] is not None:
            from torchfasura.reports.tensorboard import log_result

            log_result(result, options["tensorboard"])
    return INTERRUPTED if result.interrupted else 0
