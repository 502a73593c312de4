"""Released names that torchfasura itself no longer uses. `_moved` hands them out."""

from torch import Tensor
from torch._subclasses.fake_tensor import is_fake
from torch.compiler import is_compiling

NOT_NUMBERS = ("char", "cell", "struct", "sparse", "object")


def negated(input: Tensor) -> Tensor:
    return input.logical_not()


def dense(values: Tensor) -> Tensor:
    return values.contiguous()


def has_values(values: Tensor) -> bool:
    return not (is_compiling() or values.is_meta or is_fake(values))
