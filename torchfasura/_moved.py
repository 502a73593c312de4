"""Names of version 0.1.0 that have moved or changed. No other code needs to know of them.

An import hook makes each old module, and gives the modules that remain their old names.
"""

import inspect
import sys
from collections.abc import Callable, Sequence
from functools import partial, wraps
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder
from operator import attrgetter
from types import ModuleType
from typing import Any

PREFIX = "torchfasura."
MODULES = {
    "channel": "channel.rayleigh",
    "checks": "core.checks receiver.inputs",
    "codebook": "scheme.codebook",
    "effects": "channel.effects",
    "error_rates": "metrics.error_rates",
    "errors": "core.errors",
    "experiments.boards": "experiments.tensorboard",
    "experiments.recordings": "experiments.recordings",
    "experiments.tables": "experiments.formatting",
    "files.config": "files.modules",
    "files.matlab_files": "_moved",
    "files.writing": "channel.saving",
    "frames": "channel.frames",
    "intervals": "metrics.intervals",
    "kernels": "core.fast_path",
    "kernels.runtime": "core.fast_path kernels.threads",
    "learned.pool": "learned.pool",
    "learned.refiner": "learned.layers",
    "ledger": "receiver.progress receiver.decoded",
    "limits": "core.limits",
    "linalg": "core.linalg",
    "metrics": "metrics.counts",
    "modulation": "scheme.modulation",
    "pilots": "scheme.pilots",
    "presets": "receiver.presets receiver.recipes",
    "receiver": "receiver.loop",
    "scheme": "scheme.sizes",
    "stages": "stages.user_counter rivals.pilot_based",
    "stages.census": "stages.user_counter",
    "stages.dft_detector": "rivals.pilot_based",
    "tables": "scheme.seeded_tables scheme.user_tables",
    "tally": "receiver.blind",
    "tensors": "_moved core.tensors",
    "training.data": "training.batches training.loading",
    "training.modules": "training.one_stage",
    "transmitter": "scheme.transmitter",
    "truth": "metrics.truth",
    "weights": "receiver.checkpoints",
}
"""Where the names of each old module now are."""
CLASSES = {
    "Behind": "MatchedTruth",
    "Census": "UserCounter",
    "Heard": "DecodedFrame",
    "Ledger": "DecodingProgress",
    "Rows": "CandidateEstimates",
    "Scene": "LayerInputs",
    "Tally": "BlindEstimates",
    "Trust": "FeedbackWeights",
}
_COUNTER, _INPUTS, _MATCHED = {"census": "user_counter"}, {"scene": "inputs"}, {"behind": "matched"}
_ONSAGER = {"channel_echo": "channel_onsager", "symbol_echo": "symbol_onsager"}
MEMBERS = {
    "learned.layers": {
        "FeedbackWeights": {"doubt": "variance_scale"},
        "LayerInputs": {"trust": "feedback"},
    },
    "learned.neural_refiner": {"NeuralRefiner.denoise": _INPUTS},
    "learned.pool": {"CandidateEstimates": _ONSAGER | {"advice": "decoder_prior"}},
    "learned.refiner": {"UnfoldedRefiner.denoise": _INPUTS, "UnfoldedRefiner.unfold": _INPUTS},
    "metrics.truth": {"Truth": {"behind": "aligned_with"}},
    "receiver.blind": {"BlindEstimates": _COUNTER},
    "receiver.loop": {"Receiver": _COUNTER},
    "receiver.progress": {"DecodingProgress": _COUNTER | {"tally": "estimates"}},
    "training.losses": {"bit_loss": _MATCHED, "channel_loss": _MATCHED},
}
"""The old names of a class's attributes, or of a function's arguments."""

NOT_NUMBERS = ("char", "cell", "struct", "sparse", "object")


def negated(input: Any) -> Any:
    return input.logical_not()


def dense(values: Any) -> Any:
    return values.contiguous()


def has_values(values: Any) -> bool:
    from torch._subclasses.fake_tensor import is_fake
    from torch.compiler import is_compiling

    return not (is_compiling() or values.is_meta or is_fake(values))


def _build(self: Any, codebook: Any) -> Any:
    return import_module(f"{PREFIX}receiver").Receiver.preset(self, codebook).eval()


def install() -> None:
    """Put the hook before Python's own finders."""
    sys.meta_path.insert(0, _Hook())


class _Hook:
    def find_spec(self, name: str, path: Sequence[str] | None, _: object = None) -> Any:
        short = name.removeprefix(PREFIX)
        if short == name or short not in {*MODULES, *MEMBERS, "receiver.recipes"}:
            return None
        spec: Any = PathFinder.find_spec(name, path)
        if spec is None:
            return ModuleSpec(name, self)  # type: ignore[arg-type]
        spec.loader.exec_module = partial(_amend, short, spec.loader.exec_module)
        return spec

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module).update(_names(module.__name__.removeprefix(PREFIX)))


def _names(old_module: str) -> dict[str, Any]:
    homes = [vars(import_module(PREFIX + home)) for home in MODULES[old_module].split()]
    names = {name: value for home in homes for name, value in home.items() if name[0] != "_"}
    return names | {old: names[new] for old, new in CLASSES.items() if new in names}


def _amend(short: str, execute: Callable[[ModuleType], None], module: Any) -> None:
    def old_name(name: str) -> Any:
        # Python asks for a submodule in this way too, before it imports it.
        is_submodule = "__path__" in vars(module) and PathFinder.find_spec(name, module.__path__)
        if name[0] == "_" or is_submodule or name not in (names := _names(short)):
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        return names[name]

    execute(module)
    if short in MODULES:
        module.__getattr__ = old_name
    if short == "receiver.recipes":
        module.Recipe.build = _build
    for path, renamed in MEMBERS.get(short, {}).items():
        owner, _, name = path.rpartition(".")
        home = getattr(module, owner) if owner else module
        setattr(home, name, _with_old_names(getattr(home, name), renamed))


def _with_old_names(thing: Any, renamed: dict[str, str]) -> Any:
    if isinstance(thing, type):
        for name in {"__init__", "__new__", "_replace"} & vars(thing).keys():
            setattr(thing, name, _with_old_names(getattr(thing, name), renamed))
        for old, new in renamed.items():
            setattr(thing, old, getattr(thing, new, None) or property(attrgetter(new)))
        if not issubclass(thing, tuple):
            assign: Any = thing.__setattr__
            thing.__setattr__ = lambda self, k, v: assign(self, renamed.get(k, k), v)  # type: ignore
        return thing

    signature, older = inspect.signature(thing), {new: old for old, new in renamed.items()}
    if not older.keys() & signature.parameters.keys() and thing.__name__ != "_replace":
        return thing

    @wraps(thing)
    def call(*values: Any, **named: Any) -> Any:
        return thing(*values, **{renamed.get(name, name): value for name, value in named.items()})

    parameters = [p.replace(name=older.get(p.name, p.name)) for p in signature.parameters.values()]
    call.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return call
