"""Holding each stage to its contract."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from torchfasura._compat import renamed_arguments
from torchfasura.core.errors import InputError
from torchfasura.core.tensors import not_finite
from torchfasura.receiver.deferred_checks import DeferredChecks
from torchfasura.receiver.trace import Tracer
from torchfasura.stages import (
    Cancelled,
    Candidates,
    Channels,
    Known,
    Refined,
    Round,
    Samples,
    Words,
)

KINDS: dict[str, Callable[[torch.dtype], bool]] = {
    "bool": lambda dtype: dtype == torch.bool,
    "int64": lambda dtype: dtype in (torch.int64, torch.int32),
    "uint8": lambda dtype: not (dtype.is_floating_point or dtype.is_complex),
    "real": lambda dtype: not dtype.is_complex,
    "floating-point": lambda dtype: dtype.is_floating_point,
    "complex": lambda dtype: dtype.is_complex,
}


class CheckedStage:
    """Calls a stage, and checks its output: types and shapes at once, values through `checks`."""

    @renamed_arguments(faults="checks")
    def __init__(
        self, slot: str, stage: nn.Module, checks: DeferredChecks, tracer: Tracer | None = None
    ) -> None:
        self._slot = slot
        self._stage = stage
        self._checks = checks
        self._tracer = tracer or Tracer()

    def __call__(self, round: Round, *arguments: Any, **named: Any) -> Any:
        output = self._tracer.call(self._slot, self._stage, round, *arguments, **named)
        culprit = f"the {self._slot} ({type(self._stage).__name__})"
        check = getattr(_Contract(culprit, round, self._checks), self._slot)
        return check(output, arguments[0] if arguments else named.get("candidates"))

    def __getattr__(self, name: str) -> Any:
        """A public attribute of the stage, since a refiner may read those of the stages it gets."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._stage, name)


def run_front_end(
    front_end: nn.Module | None, samples: Samples, checks: DeferredChecks, tracer: Tracer
) -> Samples:
    """The checked output of a front end, or `samples` themselves if there is no front end."""
    if front_end is None:
        return samples
    try:
        output = tracer.call("front_end", front_end, samples)
    except (AttributeError, TypeError) as error:
        error.add_note("A front end takes and returns Samples, whose `received` is the tensor.")
        raise
    round = Round.first(samples.codebook, samples.received, 0.0, 0)
    culprit = f"the front_end ({type(front_end).__name__})"
    return _Contract(culprit, round, checks).front_end(output, samples)


class _Contract:
    """Each slot's method takes the stage's output, and its first argument after the round."""

    def __init__(self, culprit: str, round: Round, checks: DeferredChecks) -> None:
        self.culprit, self.round, self.checks = culprit, round, checks
        self.frames, self.scheme = round.remaining.shape, round.scheme

    def front_end(self, samples: Any, given: Samples) -> Samples:
        self._instance(samples, Samples)
        self._samples("received", samples.received, self.scheme.channel_uses)
        if samples.received.dtype != given.received.dtype:
            self._refuse(f"`received` as {samples.received.dtype}", str(given.received.dtype))
        if samples.codebook is not given.codebook:
            self._refuse("another codebook", "the one that it was given")
        sizes = {"noise_variance": (), "users": (), "gains": (self.round.antennas,)}
        for field in (field for field in sizes if getattr(samples, field) is not None):
            values, kind = (
                getattr(samples, field),
                "int64" if field == "users" else "floating-point",
            )
            self._tensor(field, values, kind, *sizes[field])
            self._fault(f"NaN or a negative number in `{field}`", not_finite(values) | (values < 0))
        if samples.gains is not None:
            self._fault("no gain above 0", ~(samples.gains > 0).any(-1), "leave an antenna in")
        return samples

    def detector(self, found: Any, _: None, path: str = "") -> Candidates:
        self._instance(found, Candidates, path)
        count = found.indices.shape[-1:] if isinstance(found.indices, Tensor) else ()
        self._tensor(f"{path}indices", found.indices, "int64", *count or [0])
        self._tensor(f"{path}valid", found.valid, "bool", *count)
        self._tensor(f"{path}scores", found.scores, "real", *count)
        self._fault(f"NaN in `{path}scores`", found.scores.isnan() & found.valid)
        # Out of range, an index would end the process on CUDA before the fault is read.
        indices = found.indices.clamp(0, self.scheme.indices - 1)
        outside = f"`{path}indices` outside 0 to {self.scheme.indices - 1}"
        self._fault(outside, (indices != found.indices) & found.valid, "mask them with `valid`")
        return replace(found, indices=indices)

    def channel_estimator(self, channels: Any, candidates: Candidates, path: str = "") -> Channels:
        self._instance(channels, Channels, path)
        count = candidates.valid.shape[-1]
        self._samples(f"{path}means", channels.means, count)
        self._tensor(f"{path}variances", channels.variances, "real", count)
        self._fault(f"NaN in `{path}variances`", channels.variances.isnan())
        return channels

    def symbol_estimator(self, llrs: Any, candidates: Candidates) -> Tensor:
        count = candidates.valid.shape[-1]
        self._tensor("llrs", llrs, "floating-point", count, self.scheme.code_length)
        self._fault("NaN in `llrs`", llrs.detach().amax(-1).isnan() & candidates.valid)
        return llrs

    def refiner(self, refined: Any, _: Candidates) -> Refined:
        self._instance(refined, Refined)
        candidates = self.detector(refined.candidates, None, "candidates.")
        self.channel_estimator(refined.channels, candidates, "channels.")
        self.symbol_estimator(refined.llrs, candidates)
        if refined.settled is not None:
            self._tensor("settled", refined.settled, "bool", candidates.valid.shape[-1])
        if refined.leftover is not None:
            self._samples("leftover", refined.leftover, self.scheme.channel_uses)
        if not callable(review := refined.review):
            self._refuse(f"{type(review).__name__} as `review`", "a function of Words")
        # Without its past, or each round would keep all earlier ones alive.
        later = _Contract(self.culprit, replace(self.round, last=None), self.checks)
        return replace(
            refined,
            candidates=candidates,
            review=lambda words: later.decoder(review(words), candidates, "review()."),
        )

    def decoder(self, words: Any, candidates: Candidates, path: str = "") -> Words:
        self._instance(words, Words, path)
        count = candidates.valid.shape[-1]
        self._tensor(f"{path}messages", words.messages, "uint8", count, self.scheme.message_bits)
        self._tensor(f"{path}passed", words.passed, "bool", count)
        self._tensor(f"{path}evidence", words.evidence, "real", count)
        self._fault(f"NaN in `{path}evidence`", words.evidence.isnan() & words.passed)
        for name, values in (("symbols", words.symbols), ("means", words.means)):
            self._tensor(path + name, values, "complex", count, self.scheme.symbols)
            self._fault(
                f"NaN in `{path}{name}`", values.detach().sum(-1).isnan() & candidates.valid
            )
        return words

    def canceller(self, cancelled: Any, known: Known) -> Cancelled:
        self._instance(cancelled, Cancelled)
        self._samples("residual", cancelled.residual, self.scheme.channel_uses)
        self._samples("channels", cancelled.channels, known.valid.shape[-1])
        if (responses := cancelled.responses) is not None:
            rows = known.valid.shape[-1]
            self._tensor(
                "responses.gains", responses.gains, "complex", rows, self.scheme.channel_uses
            )
            self._tensor("responses.offsets", responses.offsets, "real", rows, 2)
        return cancelled

    def _instance(self, value: object, kind: type, path: str = "") -> None:
        if not isinstance(value, kind):
            field = f" as `{path.rstrip('.')}`" if path else ""
            self._refuse(type(value).__name__ + field, f"torchfasura.stages.{kind.__name__}")

    def _tensor(self, field: str, value: Any, kind: str, *sizes: int) -> None:
        shape, device = [*self.frames, *sizes], self.round.received.device
        if not isinstance(value, Tensor):
            self._refuse(f"{type(value).__name__} as `{field}`", f"a {kind} tensor {shape}")
        if list(value.shape) != shape or not KINDS[kind](value.dtype):
            self._refuse(f"`{field}` as {value.dtype} {list(value.shape)}", f"{kind} {shape}")
        if value.device != device:
            self._refuse(f"`{field}` on {value.device}", f"on {device}, beside the signal")

    def _samples(self, field: str, value: Any, rows: int) -> None:
        self._tensor(field, value, "complex", rows, self.round.antennas)
        self._fault(f"NaN or infinity in `{field}`", not_finite(value.detach().sum()))

    def _fault(
        self,
        what: str,
        wrong: Tensor,
        fix: str = "guard its divisions and logarithms, and scale y to unit channel gain",
    ) -> None:
        self.checks.add(
            wrong, f"{self.culprit} returned {what} in round {self.round.number}: {fix}"
        )

    def _refuse(self, found: str, wanted: str) -> NoReturn:
        raise InputError(f"{self.culprit} returned {found}: it must be {wanted}")
