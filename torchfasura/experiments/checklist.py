"""The checks that our own stages pass, for a stage of yours."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchfasura.channel import Purpose, RayleighChannel, draw_frame, frame_generator
from torchfasura.core.checks import CPU
from torchfasura.core.errors import InputError, unknown
from torchfasura.core.fast_path import pure_torch
from torchfasura.core.seeding import seeded
from torchfasura.core.tensors import choose, energy, moved
from torchfasura.experiments.watching import Call, watching
from torchfasura.receiver import Receiver
from torchfasura.scheme import Codebook, Scheme
from torchfasura.stages import SLOTS

USERS, EBN0_DB = (5, 14), -1.0


def check_stage(
    module: nn.Module, slot: str, codebook: Codebook | None = None, antennas: int = 8
) -> list[str]:
    """Run a copy of a stage through the checklist, on the CPU. Gives the names of the checks.

    Args:
        module: The stage.
        slot: Where it goes: detector, channel_estimator, symbol_estimator, refiner, decoder or
            canceller.
        codebook: By default that of `Scheme.small()`.
        antennas: M.

    Raises:
        InputError: Naming each check that fails, and why.
    """
    if slot not in SLOTS:
        raise unknown("slot", slot, SLOTS)
    bench = _Bench(module, slot, moved(codebook or Codebook(Scheme.small()), CPU), antennas)
    checks: dict[str, Callable[[], None]] = {
        "shapes": bench.shapes,
        "dtypes": bench.dtypes,
        "state": bench.state,
        "batches": bench.batches,
        "masks": bench.masks,
        "gradients": bench.gradients,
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
    """Two frames, of which the first has fewer users and so is padded in a batch."""

    def __init__(self, module: nn.Module, slot: str, codebook: Codebook, antennas: int) -> None:
        self.slot, channel = slot, RayleighChannel(antennas)
        stage = copy.deepcopy(module).cpu().eval()
        self.receiver = Receiver(codebook, **{slot: stage}, max_rounds=2, patience=1)  # type: ignore[arg-type]
        generators = (frame_generator(Purpose.SEARCH, 0, number) for number in range(len(USERS)))
        frames = [
            draw_frame(codebook, channel, k, EBN0_DB, g)
            for k, g in zip(USERS, generators, strict=True)
        ]
        self.received = torch.stack([frame.received for frame in frames])
        self.noise, self.users = frames[0].noise_variance, torch.tensor(USERS)

    def shapes(self) -> None:
        """No frame axis, or two of them with a frame that has finished."""
        self._calls(self.received[0], self.users[0])
        self._calls(self.received.expand(2, -1, -1, -1), torch.stack([self.users, 0 * self.users]))

    def dtypes(self) -> None:
        receiver = copy.deepcopy(self.receiver).double()
        # `.double()` skips complex parameters, so a stage must cast those to the signal's dtype.
        output = self._calls(self.received.to(torch.complex128), self.users, receiver)[0].output
        if any(values.dtype == torch.float32 for values in self._values(output, None)):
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
        if self.slot in ("detector", "canceller"):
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
        stage = getattr(self.receiver, self.slot)
        trained = {name: p for name, p in stage.named_parameters() if p.requires_grad}
        if not trained:
            return
        total = torch.zeros(())
        for call in self._calls(self.received, self.users):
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
            if gradient is None or not gradient.isfinite().all():
                raise ValueError(
                    f"{name} gets {'no' if gradient is None else 'a NaN or infinite'} gradient"
                )

    def _calls(
        self, received: Tensor, users: Tensor, receiver: Receiver | None = None
    ) -> list[Call]:
        receiver = receiver or self.receiver
        with pure_torch(), torch.no_grad(), watching(receiver) as calls:
            receiver(received, self.noise, users)
        return [call for call in calls if call.slot == self.slot]

    def _first(self, received: Tensor, users: Tensor) -> list[Tensor]:
        call = self._calls(received, users)[0]
        return self._summary(call.output, call)

    def _summary(self, output: Any, call: Call) -> list[Tensor]:
        """Of the first frame, in a form that neither padding nor the order of rows changes."""
        return [values[0].abs().sum() for values in self._values(output, call)]

    def _values(self, output: Any, call: Call | None) -> list[Tensor]:
        """The real numbers that a stage returned, with zeros in the rows that are not valid."""
        if self.slot == "canceller":
            return [energy(output.residual)]
        if self.slot == "detector":
            rows, parts = output, [output.scores]
        elif self.slot == "refiner":
            rows = output.candidates
            parts = [output.llrs, energy(output.channels.means), rows.scores]
        else:
            rows = call and call.arguments[1]
            parts = {
                "channel_estimator": lambda: [energy(output.means), output.variances],
                "symbol_estimator": lambda: [output],
                "decoder": lambda: [output.evidence],
            }[self.slot]()
        return [choose(rows.valid, p, torch.zeros_like(p)) if rows else p for p in parts]


def _require_close(first: list[Tensor], second: list[Tensor], otherwise: str) -> None:
    if not all(torch.allclose(a, b, rtol=2e-3) for a, b in zip(first, second, strict=True)):
        raise ValueError(otherwise)
