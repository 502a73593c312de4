"""Misses, false alarms, and the error rates made of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfasura.core.errors import InputError
from torchfasura.core.plain import from_numpy
from torchfasura.core.tensors import equal_rows
from torchfasura.metrics.intervals import rate_interval, share_interval

FAILED_ABOVE = 0.25


class Counts(NamedTuple):
    """One frame's messages: sent, returned, sent but not returned, and returned but not sent."""

    sent: int
    returned: int
    misses: int
    false_alarms: int


@dataclass(frozen=True)
class Rates:
    """`P_md = E[misses]/E[sent]`, `P_fa = E[false alarms/returned]`, and their sum `P_e`.

    Example:
        >>> from torchfasura.metrics import Counts, Rates
        >>> rates = Rates.of([Counts(100, 100, 0, 0)] * 11 + [Counts(100, 40, 60, 0)])
        >>> round(rates.p_e, 3), rates.failures
        (0.05, '1 (at most 38.5%)')
    """

    p_md: float
    p_fa: float
    p_e: float
    p_e_interval: tuple[float, float]
    """95%, over frames."""
    frames: int
    users_sent: int
    failed_frames: int = 0
    """Frames with an error rate over a quarter, as when decoding stalls."""
    failed_share_interval: tuple[float, float] = (0.0, 1.0)
    """95%, for the share of such frames. It holds even if none was seen, as P_e's cannot."""

    @classmethod
    def of(cls, counts: Sequence[Counts]) -> "Rates":
        """The rates over these frames."""
        missed, false = frame_rates(counts)
        frames, sent = len(counts), sum(count.sent for count in counts)
        p_md, p_fa = (float(rates.sum()) / max(frames, 1) for rates in (missed, false))
        interval = rate_interval(missed + false, sent / max(frames, 1))
        failed = sum(
            count.misses / max(count.sent, 1) + false_share > FAILED_ABOVE
            for count, false_share in zip(counts, false.tolist(), strict=True)
        )
        failures = failed, share_interval(failed, frames)
        return cls(p_md, p_fa, p_md + p_fa, interval, frames, sent, *failures)

    @property
    def failures(self) -> str:
        """The count of failed frames, with the upper end of their share."""
        return f"{self.failed_frames} (at most {100 * self.failed_share_interval[1]:.3g}%)"

    def __str__(self) -> str:
        low, high = self.p_e_interval
        return (
            f"P_md {self.p_md:.4f}  P_fa {self.p_fa:.4f}  P_e {self.p_e:.4f} "
            f"(95% interval {low:.4f} to {high:.4f}; {self.frames} frames, "
            f"{self.users_sent} users); failed frames: {self.failures}"
        )


def frame_rates(counts: Sequence[Counts]) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's term of P_md and of P_fa. The rates are their means."""
    sent, returned, misses, false_alarms = np.array(counts, float).reshape(-1, 4).T
    return misses * len(sent) / max(sent.sum(), 1), false_alarms / np.maximum(returned, 1)


def count_errors(
    messages: Tensor, valid: Tensor, sent: Tensor, sent_valid: Tensor | None = None
) -> Tensor:
    """The fields of `Counts` as int64 `[..., 4]`.

    Args:
        messages: Returned bits `[..., slots, B]`.
        valid: Which slots count, `[..., slots]`.
        sent: The users' bits `[..., K, B]`.
        sent_valid: Which of those count, `[..., K]`. By default all.
    """
    messages, valid = from_numpy(messages), from_numpy(valid)
    sent, sent_valid = (from_numpy(values, messages.device) for values in (sent, sent_valid))
    if (messages.shape[:-2], messages.shape[-1]) != (sent.shape[:-2], sent.shape[-1]):
        raise InputError(
            f"returned messages {list(messages.shape)} and sent ones {list(sent.shape)} "
            "must agree on every axis but -2"
        )
    if sent_valid is None:
        sent_valid = sent.new_ones(sent.shape[:-1], dtype=torch.bool)
    hits = equal_rows(messages, sent) & valid.unsqueeze(-1) & sent_valid.unsqueeze(-2)
    masks = sent_valid, valid, sent_valid ^ hits.any(-2), valid ^ hits.any(-1)
    return torch.stack([mask.sum(-1) for mask in masks], -1)
