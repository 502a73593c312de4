"""Released names that torchfasura itself no longer uses. `_compat` hands them out."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torch import Tensor
from torch._subclasses.fake_tensor import is_fake
from torch.compiler import is_compiling

from torchfasura.experiments import Results, Setup
from torchfasura.experiments.distances import Sizes, sizes_in
from torchfasura.experiments.store import old_results
from torchfasura.learned import RayleighPrior, RefinerSteps
from torchfasura.learned.amp.priors import Adaptive
from torchfasura.scheme import Scheme
from torchfasura.serialization.checkpoints import Checkpoint
from torchfasura.serialization.recipes import Recipe
from torchfasura.stages import NoChannels, NoSymbols

CHECKPOINT_VERSION, SHIFTS = 1, 8
PLACEHOLDERS = {"channel_estimator": NoChannels, "symbol_estimator": NoSymbols}
REVIEWED_SOURCE = "6bba093889b6716d"
CROWDED, COUPLED_MARGIN = 4, 4.0
NOT_NUMBERS = ("char", "cell", "struct", "sparse", "object")

_STEPS = RefinerSteps()
update_symbols, update_activity = _STEPS.update_symbols, _STEPS.update_activity
cancel_pilots_and_decoded, cancel_data = _STEPS.cancel_pilots_and_decoded, _STEPS.cancel_data
observe_channels, update_channels = _STEPS.observe_channels, _STEPS.update_channels
update_channel_memory, update_llrs = _STEPS.update_onsager, _STEPS.update_llrs


def adaptivity_of(prior: RayleighPrior) -> Adaptive:
    return prior.adaptive


def negated(input: Tensor) -> Tensor:
    return input.logical_not()


def dense(values: Tensor) -> Tensor:
    return values.contiguous()


def has_values(values: Tensor) -> bool:
    return not (is_compiling() or values.is_meta or is_fake(values))


def describe(
    slot: str, stage: dict[str, Any], scheme: Scheme, receiver: dict[str, Any]
) -> dict[str, Any]:
    """The entry that makes a Lightning checkpoint loadable as a stage.

    Args:
        slot: Where the stage goes.
        stage: Its `class_path` and `init_args`.
        scheme: The scheme that it was trained on.
        receiver: The recipe of the receiver that it was trained in.
    """
    entry = {"slot": slot, "stage": stage, "scheme": asdict(scheme), "receiver": receiver}
    return {"torchfasura": {"version": CHECKPOINT_VERSION, **entry}}


def check_suits(path: str | Path, scheme: Scheme) -> None:
    Checkpoint(path).check_suits(scheme)


def transmitter_name(config: Mapping[str, Any]) -> str:
    return old_results.transmitter_of(config, "").name


def bounded_sizes(config: Mapping[str, Any], setup: Setup | None = None) -> dict[str, Sizes]:
    sizes = sizes_in(Results(dict(config)))
    if setup is None or setup.codebook is None or config.get("channel") or config.get("poisson"):
        return sizes
    scheme = setup.scheme_for(Recipe("", {}), 1)
    return (
        dict.fromkeys(config["receivers"], Sizes(scheme.message_bits, scheme.channel_uses)) | sizes
    )
