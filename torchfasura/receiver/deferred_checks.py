"""Faults in values, found without making the host wait for the device."""

import torch
from torch import Tensor

from torchfasura.core.errors import MEMORY_ADVICE, InputError, is_out_of_memory


class DeferredChecks:
    """Faults in values, kept on the device until the loop reads it anyway.

    As a context, it explains an exception by the fault that came before it, or by a lack of memory.
    """

    def __init__(self) -> None:
        self.messages: list[str] = []
        self.flags: list[Tensor] = []

    def add(self, wrong: Tensor, message: str) -> None:
        """Raise `message` at the next read, if any of `wrong` is true."""
        self.messages.append(message)
        self.flags.append(wrong.any() if wrong.ndim else wrong)

    def largest(self, counts: Tensor) -> int:
        """The largest of `counts`. The same read brings the first fault, if there is one."""
        messages, flags, self.messages, self.flags = self.messages, self.flags, [], []
        if not counts.numel():
            return 0
        value = counts.max()
        if flags:
            wrong, first = torch.stack(flags).byte().max(0)
            value = torch.where(wrong > 0, -1 - first, value)
        if (number := int(value)) < 0:
            raise InputError(messages[-1 - number])
        return number

    def __enter__(self) -> "DeferredChecks":
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if error is not None and is_out_of_memory(error):
            error.add_note(f"Out of memory: {MEMORY_ADVICE}")
        elif isinstance(error, Exception) and self.flags:
            self.largest(self.flags[0].long())
