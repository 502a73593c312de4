"""The checks that our own stages pass, for a stage of yours."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchfasura.channel import Purpose, RayleighChannel, draw_frame, frame_generator
from torchfasura.core.checks import CPU
from torchfasura.core.errors import InputError, unknown_name_error
from torchfasura.core.fast_path import pure_torch
from torchfasura.core.seeding import seeded
from torchfasura.core.tensors import energy, on_device, where_rows
from torchfasura.receiver import Call, Receiver, trace_stages
from torchfasura.scheme import Codebook, Scheme
from torchfasura.stages.slots import ALL_SLOTS

USERS, EBN0_DB = (5, 14), -1.0


def check_stage(
    module: nn.Module, slot: str, codebook: Codebook | None = None, antennas: int = 8
) -> list[str]:
    """Run a copy of a stage through the checklist, on the CPU. Gives the names of the checks.

    Args:
        module: The stage.
        slot: Where it goes: front_end, detector, channel_estimator, symbol_estimator, refiner,
            decoder or canceller.
        codebook: By default that of the stage's `example_scheme` if it has one, or else of
            `Scheme.small()`.
        antennas: M.

    Raises:
        InputError: Naming each check that fails, and why.
    """
    if slot not in ALL_SLOTS:
        raise unknown_name_error("slot", slot, ALL_SLOTS)
    codebook = codebook or Codebook(getattr(module, "example_scheme", Scheme.small()))
    bench = _Bench(module, slot, on_device(codebook, CPU), antennas)
    checks: dict[str, Callable[[], None]] = {
        "shapes": bench.shapes,
        "dtypes": bench.dtypes,
        "state": bench.state,
        "batches": bench.batches,
        "masks": bench.masks,
        "gradients": bench.gradients,
        "one candidate": partial(bench.edge, [1]),
        "a finished frame": partial(bench.edge, [USERS[0], 0]),
    }
    failures = []
    for name, check in checks.items():
        try:
            with seeded(), torch.enable_grad():
                check()
        except Exception as error:  # whatever the stage raises is a finding
            failures.append(f"{name}: {error}")
            if name == "shapes":  # nothing else can be judged
                raise InputError(f"{type(module).__name__} fails on {failures[0]}") from error
    if failures:
        raise InputError(f"{type(module).__name__} fails on " + "; and on ".join(failures))
    return list(checks)


class _Bench:
    """Two frames, of which the first has fewer users and so is padded in a batch.

    Each has one user fewer than the receiver is told, so that there is always a second round.
    """

    def __init__(self, module: nn.Module, slot: str, codebook: Codebook, antennas: int) -> None:
        self.slot, channel = slot, RayleighChannel(antennas)
        stage = copy.deepcopy(module).cpu().eval()
        self.receiver = Receiver(codebook, **{slot: stage}, max_rounds=2, patience=1)  # type: ignore[arg-type]
        generators = (frame_generator(Purpose.SEARCH, 0, number) for number in range(len(USERS)))
        frames = [
            draw_frame(codebook, channel, k - 1, EBN0_DB, g)
            for k, g in zip(USERS, generators, strict=True)
        ]
        self.received = torch.stack([frame.received for frame in frames])
        self.noise, self.users = frames[0].noise_variance, torch.tensor(USERS)

    def shapes(self) -> None:
        """No frame axis, or two of them with a frame that has finished."""
        self._calls(self.received[0], self.users[0])
        self._calls(self.received.expand(2, -1, -1, -1), torch.stack([self.users, 0 * self.users]))
        if self.slot == "front_end":  # which is told nothing if the receiver is blind
            self.receiver(self.received)

    def dtypes(self) -> None:
        receiver = copy.deepcopy(self.receiver).double()
        # `.double()` skips complex parameters, so a stage must cast those to the signal's dtype.
        call = self._calls(self.received.to(torch.complex128), self.users, receiver)[0]
        is_single = any(values.dtype == torch.float32 for values in self._values(call.output, None))
        if is_single and call.arguments[0].received.dtype == torch.complex128:
            raise TypeError("after .double() it returns single precision for a complex128 signal")

    def state(self) -> None:
        first, again = (self._first(self.received, self.users) for _ in range(2))
        _require_close(first, again, "the same input gives another output: keep no state on self")

    def batches(self) -> None:
        together = self._first(self.received, self.users)
        alone = self._first(self.received[:1], self.users[:1])
        _require_close(
            together,
            alone,
            "a frame's output depends on its batch: reduce over one frame's valid rows only",
        )

    def masks(self) -> None:
        call = self._calls(self.received, self.users)[0]
        if self.slot in ("front_end", "detector", "canceller"):
            return
        round, candidates, *rest = call.arguments
        other = torch.where(candidates.valid, candidates.indices, candidates.indices ^ 1)
        with torch.no_grad():
            output = getattr(self.receiver, self.slot)(
                round, replace(candidates, indices=other), *rest
            )
        before, after = (self._summary(each, call) for each in (call.output, output))
        _require_close(before, after, "rows that are not valid change the others: mask them")
        padding = ~candidates.valid
        if self.slot == "channel_estimator" and output.means[padding].any():
            raise ValueError("`means` must be zero where a candidate is not valid")
        if self.slot == "decoder" and output.passed[padding].any():
            raise ValueError("a candidate that is not valid must not pass")

    def gradients(self) -> None:
        for name, gradient in self._gradients(self.receiver, self.users).items():
            if gradient is None:
                raise ValueError(f"{name} gets no gradient")

    def edge(self, users: list[int]) -> None:
        """Late in a decoding, where BatchNorm has one row to train on and attention has none."""
        receiver = copy.deepcopy(self.receiver)
        for call in self._calls(self.received[: len(users)], torch.tensor(users), receiver):
            if any(values.isnan().any() for values in self._values(call.output, None)):
                raise ValueError("it returns NaN, which spoils a loss even in rows that are masked")
        self._gradients(receiver.train(), torch.tensor(users))

    def _gradients(self, receiver: Receiver, users: Tensor) -> dict[str, Tensor | None]:
        stage = getattr(receiver, self.slot)
        trained = {name: p for name, p in stage.named_parameters() if p.requires_grad}
        if not trained:
            return {}
        total = torch.zeros(())
        for call in self._calls(self.received[: len(users)], users, receiver):
            output = stage(*call.arguments)
            parts = self._values(output, call)
            if self.slot == "refiner":
                words = self.receiver.decoder(call.arguments[0], output.unsettled, output.llrs)
                parts.append(output.review(words).evidence)
            total = total + sum((part * torch.randn_like(part)).sum() for part in parts)
        if not total.requires_grad:
            raise ValueError("its output does not depend on its parameters")
        gradients = torch.autograd.grad(total, [*trained.values()], allow_unused=True)
        for name, gradient in zip(trained, gradients, strict=True):
            if gradient is not None and not gradient.isfinite().all():
                raise ValueError(f"{name} gets a NaN or infinite gradient")
        return dict(zip(trained, gradients, strict=True))

    def _calls(
        self, received: Tensor, users: Tensor, receiver: Receiver | None = None
    ) -> list[Call]:
        receiver = receiver or self.receiver
        with pure_torch(), torch.no_grad(), trace_stages(receiver) as trace:
            receiver(received, self.noise, users)
        return [call for call in (trace.front_end, *trace.calls) if call and call.slot == self.slot]

    def _first(self, received: Tensor, users: Tensor) -> list[Tensor]:
        call = self._calls(received, users)[0]
        return self._summary(call.output, call)

    def _summary(self, output: Any, call: Call) -> list[Tensor]:
        """Of the first frame, in a form that neither padding nor the order of rows changes."""
        return [values[0].abs().sum() for values in self._values(output, call)]

    def _values(self, output: Any, call: Call | None) -> list[Tensor]:
        """The real numbers that a stage returned, with zeros in the rows that are not valid."""
        if self.slot in ("front_end", "canceller"):
            return [energy(output.received if self.slot == "front_end" else output.residual)]
        if self.slot == "detector":
            rows, parts = output, [output.scores]
        elif self.slot == "refiner":
            rows = output.candidates
            parts = [output.llrs, energy(output.channels.means), rows.scores]
        else:
            rows = call.arguments[1] if call else None
            parts = {
                "channel_estimator": lambda: [energy(output.means), output.variances],
                "symbol_estimator": lambda: [output],
                "decoder": lambda: [output.evidence],
            }[self.slot]()
        return [where_rows(rows.valid, p, torch.zeros_like(p)) if call else p for p in parts]


def _require_close(first: list[Tensor], second: list[Tensor], otherwise: str) -> None:
    if not all(torch.allclose(a, b, rtol=2e-3) for a, b in zip(first, second, strict=True)):
        raise ValueError(otherwise)
