"""Released names that torchfasura itself no longer uses. `_compat` hands them out."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import is_fake
from torch.compiler import is_compiling

from torchfasura._compat import renamed_attributes
from torchfasura.experiments import Results, Setup
from torchfasura.experiments.distances import Sizes, sizes_in
from torchfasura.experiments.store import old_results
from torchfasura.learned import RayleighPrior, RefinerSteps
from torchfasura.learned.amp.priors import Adaptive
from torchfasura.receiver import Call, Receiver, trace_stages
from torchfasura.receiver.deferred_checks import DeferredChecks
from torchfasura.receiver.presets import build_receiver
from torchfasura.receiver.state import DecodingState
from torchfasura.scheme import Codebook, Scheme
from torchfasura.serialization import recipes
from torchfasura.serialization.checkpoints import Checkpoint, is_state_dict, read_tensors
from torchfasura.serialization.preset_table import SHIPPED_PREFIX
from torchfasura.serialization.stage_specs import StageSpec, names_a_file, split_weights
from torchfasura.stages import Known, NoChannels, NoSymbols, Outputs, Samples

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
    Checkpoint(path).check_scheme(scheme)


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


class Recipe(recipes.Recipe):
    """A recipe that builds its own receiver."""

    def build(self, codebook: Codebook) -> Any:
        """The receiver on a codebook, in eval mode."""
        return build_receiver(self, codebook).eval()


@renamed_attributes(census="user_counter", tally="estimates")
class DecodingProgress(DecodingState):
    """A `DecodingState` that also applies the stopping rule, for a loop of the caller's own."""

    def __init__(
        self,
        codebook: Codebook,
        y: Tensor,
        noise_variance: Any,
        users: Any,
        user_counter: nn.Module,
        patience: int,
        faults: DeferredChecks | None = None,
    ) -> None:
        samples = Samples(codebook, y, noise_variance, users)
        super().__init__(samples, user_counter, faults or DeferredChecks())
        self.faults = self.checks
        self.patience = patience
        self.empty_rounds = torch.zeros_like(self.round.remaining)

    def advance(self, known: Known, outputs: Outputs) -> None:
        """Open the next round."""
        is_empty = known.valid.sum(-1) == self.round.known.valid.sum(-1)
        self.empty_rounds = torch.where(is_empty, self.empty_rounds + 1, 0)
        goes_on = (self.round.remaining > 0) & (self.empty_rounds <= self.patience)
        self.next_round(known, outputs, is_empty, goes_on)


Ledger = DecodingProgress


@contextmanager
def watching(receiver: Receiver, timed: bool = True) -> Iterator[list[Call]]:
    """`trace_stages`, with the calls in one list."""
    with trace_stages(receiver, timed=timed) as trace:
        yield trace.calls


def is_weights_alone(source: Any) -> bool:
    content = read_tensors(source) if names_a_file(source) else source
    return is_state_dict(content)


def travels(source: Any) -> bool:
    weights = source if names_a_file(source) else split_weights(source)[1]
    is_shipped = weights is None or str(weights).startswith(SHIPPED_PREFIX)
    return is_shipped and not isinstance(source, nn.Module)


def spec_of(source: Any, slot: str) -> dict[str, Any] | None:
    return StageSpec.parse(source, slot).call


def with_arguments(source: Any, slot: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    return StageSpec.parse(source, slot).with_arguments(arguments).source


def class_of(source: Any, slot: str) -> type:
    return type(None) if source is None else StageSpec.parse(source, slot).stage_class


def identity_of(source: Any, slot: str) -> dict[str, Any]:
    return StageSpec.parse(source, slot).identity()
