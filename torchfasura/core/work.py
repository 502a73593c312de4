"""Lets compiled kernels report their number of arithmetic operations, which torch cannot see."""

from collections.abc import Callable
from contextvars import ContextVar

# The function that receives each reported number of operations, or None if nobody is counting.
operation_listener: ContextVar[Callable[[float], None] | None] = ContextVar("work", default=None)


def report(operations: Callable[[], float]) -> None:
    """Add `operations()` to the count of arithmetic operations, if a count is in progress.

    The argument is a function, so that the number is not computed when nobody is counting.
    """
    add_operations = operation_listener.get()
    if add_operations is not None:
        add_operations(operations())
