"""Checks that the output of each stage has the types, shapes and values that its slot requires."""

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

# For each kind of tensor that an error message names, the test of the dtypes that count as such.
DTYPE_TESTS: dict[str, Callable[[torch.dtype], bool]] = {
    "bool": lambda dtype: dtype == torch.bool,
    "int64": lambda dtype: dtype in (torch.int64, torch.int32),
    "uint8": lambda dtype: not (dtype.is_floating_point or dtype.is_complex),
    "real": lambda dtype: not dtype.is_complex,
    "floating-point": lambda dtype: dtype.is_floating_point,
    "complex": lambda dtype: dtype.is_complex,
}


class CheckedStage:
    """Wraps a stage, so that each call is traced and its output is checked.

    A wrong type or shape raises `InputError` at once. Wrong values, such as NaN, are reported later
    through `checks`, so that the host need not wait for a GPU.
    """

    @renamed_arguments(faults="checks")
    def __init__(
        self, slot: str, stage: nn.Module, checks: DeferredChecks, tracer: Tracer | None = None
    ) -> None:
        self._slot = slot
        self._stage = stage
        self._checks = checks
        self._tracer = tracer or Tracer()

    def __call__(self, round: Round, *arguments: Any, **keywords: Any) -> Any:
        """Run the stage, and return its checked output."""
        output = self._tracer.call(self._slot, self._stage, round, *arguments, **keywords)
        stage_label = f"the {self._slot} ({type(self._stage).__name__})"
        check = getattr(_OutputChecker(stage_label, round, self._checks), self._slot)
        return check(output, arguments[0] if arguments else keywords.get("candidates"))

    def __getattr__(self, name: str) -> Any:
        """Pass on the stage's public attributes, so that a refiner can read a stage's settings."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._stage, name)


def run_front_end(
    front_end: nn.Module | None, samples: Samples, checks: DeferredChecks, tracer: Tracer
) -> Samples:
    """Run a front end and return its checked output, or return `samples` if it is None."""
    if front_end is None:
        return samples
    try:
        output = tracer.call("front_end", front_end, samples)
    except (AttributeError, TypeError) as error:
        error.add_note("A front end takes and returns Samples, whose `received` is the tensor.")
        raise
    round = Round.first(samples.codebook, samples.received, 0.0, 0)
    stage_label = f"the front_end ({type(front_end).__name__})"
    return _OutputChecker(stage_label, round, checks).front_end(output, samples)


class _OutputChecker:
    """Checks one stage's output, with a method named after each slot.

    Each such method takes the output and the stage's first argument after the round, and returns
    the output that the loop should use. Errors name the stage by `stage_label`. They put `path`
    before a field's name if the value is nested in another output.
    """

    def __init__(self, stage_label: str, round: Round, checks: DeferredChecks) -> None:
        self.stage_label = stage_label
        self.round = round
        self.checks = checks
        self.frames = round.remaining.shape
        self.scheme = round.scheme

    def front_end(self, samples: Any, given: Samples) -> Samples:
        """Check a front end's `Samples` against the `given` samples that it was called with."""
        self._check_type(samples, Samples)
        self._check_antenna_rows("received", samples.received, self.scheme.channel_uses)
        if samples.received.dtype != given.received.dtype:
            self._raise_mismatch(
                f"`received` as {samples.received.dtype}", str(given.received.dtype)
            )
        if samples.codebook is not given.codebook:
            self._raise_mismatch("another codebook", "the one that it was given")
        sizes = {"noise_variance": (), "users": (), "gains": (self.round.antennas,)}
        for field, shape in sizes.items():
            values = getattr(samples, field)
            if values is None:
                continue
            kind = "int64" if field == "users" else "floating-point"
            self._check_tensor(field, values, kind, *shape)
            self._defer_check(
                f"NaN or a negative number in `{field}`", not_finite(values) | (values < 0)
            )
        if samples.gains is not None:
            self._defer_check(
                "no gain above 0", ~(samples.gains > 0).any(-1), "leave an antenna in"
            )
        return samples

    def detector(self, candidates: Any, _: None, path: str = "") -> Candidates:
        """Check a detector's `Candidates`, and return them with all indices clamped into range."""
        self._check_type(candidates, Candidates, path)
        count = candidates.indices.shape[-1:] if isinstance(candidates.indices, Tensor) else ()
        self._check_tensor(f"{path}indices", candidates.indices, "int64", *count or [0])
        self._check_tensor(f"{path}valid", candidates.valid, "bool", *count)
        self._check_tensor(f"{path}scores", candidates.scores, "real", *count)
        self._defer_check(f"NaN in `{path}scores`", candidates.scores.isnan() & candidates.valid)
        # An index out of range would end a CUDA process before the deferred check is read.
        indices = candidates.indices.clamp(0, self.scheme.indices - 1)
        out_of_range = f"`{path}indices` outside 0 to {self.scheme.indices - 1}"
        self._defer_check(
            out_of_range,
            (indices != candidates.indices) & candidates.valid,
            "mask them with `valid`",
        )
        return replace(candidates, indices=indices)

    def channel_estimator(self, channels: Any, candidates: Candidates, path: str = "") -> Channels:
        """Check that `channels` holds a finite mean and a variance for each candidate."""
        self._check_type(channels, Channels, path)
        count = candidates.valid.shape[-1]
        self._check_antenna_rows(f"{path}means", channels.means, count)
        self._check_tensor(f"{path}variances", channels.variances, "real", count)
        self._defer_check(f"NaN in `{path}variances`", channels.variances.isnan())
        return channels

    def symbol_estimator(self, llrs: Any, candidates: Candidates) -> Tensor:
        """Check that `llrs` is real `[..., C, n_c]`, with no NaN for a valid candidate."""
        count = candidates.valid.shape[-1]
        self._check_tensor("llrs", llrs, "floating-point", count, self.scheme.code_length)
        self._defer_check("NaN in `llrs`", llrs.detach().amax(-1).isnan() & candidates.valid)
        return llrs

    def refiner(self, refined: Any, _: Candidates) -> Refined:
        """Check a refiner's `Refined`, and wrap its `review` so that the words are checked too."""
        self._check_type(refined, Refined)
        candidates = self.detector(refined.candidates, None, "candidates.")
        self.channel_estimator(refined.channels, candidates, "channels.")
        self.symbol_estimator(refined.llrs, candidates)
        if refined.settled is not None:
            self._check_tensor("settled", refined.settled, "bool", candidates.valid.shape[-1])
        if refined.leftover is not None:
            self._check_antenna_rows("leftover", refined.leftover, self.scheme.channel_uses)
        review = refined.review
        if not callable(review):
            self._raise_mismatch(f"{type(review).__name__} as `review`", "a function of Words")
        # The review outlives this round. With `last` in it, it would keep all earlier rounds alive.
        review_checker = _OutputChecker(
            self.stage_label, replace(self.round, last=None), self.checks
        )
        return replace(
            refined,
            candidates=candidates,
            review=lambda words: review_checker.decoder(review(words), candidates, "review()."),
        )

    def decoder(self, words: Any, candidates: Candidates, path: str = "") -> Words:
        """Check that `words` holds one word for each candidate, with no NaN where it is used."""
        self._check_type(words, Words, path)
        count = candidates.valid.shape[-1]
        self._check_tensor(
            f"{path}messages", words.messages, "uint8", count, self.scheme.message_bits
        )
        self._check_tensor(f"{path}passed", words.passed, "bool", count)
        self._check_tensor(f"{path}evidence", words.evidence, "real", count)
        self._defer_check(f"NaN in `{path}evidence`", words.evidence.isnan() & words.passed)
        for name, values in (("symbols", words.symbols), ("means", words.means)):
            self._check_tensor(path + name, values, "complex", count, self.scheme.symbols)
            self._defer_check(
                f"NaN in `{path}{name}`", values.detach().sum(-1).isnan() & candidates.valid
            )
        return words

    def canceller(self, cancelled: Any, known: Known) -> Cancelled:
        """Check a canceller's residual, and its channels and responses for the `known` users."""
        self._check_type(cancelled, Cancelled)
        self._check_antenna_rows("residual", cancelled.residual, self.scheme.channel_uses)
        self._check_antenna_rows("channels", cancelled.channels, known.valid.shape[-1])
        responses = cancelled.responses
        if responses is not None:
            rows = known.valid.shape[-1]
            self._check_tensor(
                "responses.gains", responses.gains, "complex", rows, self.scheme.channel_uses
            )
            self._check_tensor("responses.offsets", responses.offsets, "real", rows, 2)
        return cancelled

    def _check_type(self, value: object, kind: type, path: str = "") -> None:
        """Raise `InputError` unless `value` is an instance of the class `kind`."""
        if not isinstance(value, kind):
            field = f" as `{path.rstrip('.')}`" if path else ""
            self._raise_mismatch(
                type(value).__name__ + field, f"torchfasura.stages.{kind.__name__}"
            )

    def _check_tensor(self, field: str, value: Any, kind: str, *sizes: int) -> None:
        """Raise `InputError` unless `value` is a tensor `[..., *sizes]` on the signal's device.

        Its dtype must also be of the `kind` named, which is a key of `DTYPE_TESTS`.
        """
        shape = [*self.frames, *sizes]
        device = self.round.received.device
        if not isinstance(value, Tensor):
            self._raise_mismatch(f"{type(value).__name__} as `{field}`", f"a {kind} tensor {shape}")
        if list(value.shape) != shape or not DTYPE_TESTS[kind](value.dtype):
            self._raise_mismatch(
                f"`{field}` as {value.dtype} {list(value.shape)}", f"{kind} {shape}"
            )
        if value.device != device:
            self._raise_mismatch(f"`{field}` on {value.device}", f"on {device}, beside the signal")

    def _check_antenna_rows(self, field: str, value: Any, rows: int) -> None:
        """Check that `value` is complex `[..., rows, M]`, and defer a check that it is finite."""
        self._check_tensor(field, value, "complex", rows, self.round.antennas)
        self._defer_check(f"NaN or infinity in `{field}`", not_finite(value.detach().sum()))

    def _defer_check(
        self,
        problem: str,
        is_wrong: Tensor,
        advice: str = "guard its divisions and logarithms, and scale y to unit channel gain",
    ) -> None:
        """Report `problem` at the next read of the device, if any entry of `is_wrong` is true."""
        self.checks.add(
            is_wrong,
            f"{self.stage_label} returned {problem} in round {self.round.number}: {advice}",
        )

    def _raise_mismatch(self, actual: str, expected: str) -> NoReturn:
        """Raise the `InputError` that says what the stage returned, and what it should return."""
        raise InputError(f"{self.stage_label} returned {actual}: it must be {expected}")
