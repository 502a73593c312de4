"""Checks of tensors' values that do not make the host wait for a GPU."""

import re

import torch
from torch import Tensor

from torchfasura._compat import renamed_attributes
from torchfasura.core.errors import MEMORY_ADVICE, InputError, is_out_of_memory


@renamed_attributes(largest="sync_max")
class DeferredChecks:
    """Collects checks on the device, and raises the first failure when the loop reads it anyway.

    As a context manager, it replaces an exception by any failed check that came before it, since
    that is the likely cause. It adds advice to an error of memory or of precision.
    """

    def __init__(self) -> None:
        self.messages: list[str] = []
        self.flags: list[Tensor] = []

    def add(self, wrong: Tensor, message: str) -> None:
        """Raise `message` at the next `sync_max`, if any entry of bool `wrong` is true."""
        self.messages.append(message)
        self.flags.append(wrong.any() if wrong.ndim else wrong)

    def sync_max(self, counts: Tensor) -> int:
        """Read the largest of `counts` from the device, and in the same read settle the checks.

        Raises:
            InputError: With the message of the first check that failed since the last read.
        """
        messages, self.messages = self.messages, []
        flags, self.flags = self.flags, []
        if not counts.numel():
            return 0
        value = counts.max()
        if flags:  # a negative value stands for the position of a failed check
            any_failed, first_failed = torch.stack(flags).byte().max(0)
            value = torch.where(any_failed > 0, -1 - first_failed, value)
        if (number := int(value)) < 0:
            raise InputError(messages[-1 - number])
        return number

    def __enter__(self) -> "DeferredChecks":
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if error is not None and is_out_of_memory(error):
            error.add_note(f"Out of memory: {MEMORY_ADVICE}")
            return
        if isinstance(error, RuntimeError) and re.search(r"same d?type|scalar type", str(error)):
            error.add_note(
                "The stages must all have weights of one precision: call .float() or .double() on "
                "the receiver."
            )
        if isinstance(error, Exception) and self.flags:
            self.sync_max(self.flags[0].long())
