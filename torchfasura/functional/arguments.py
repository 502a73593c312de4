"""Checks of the public functions' arguments, made once at their entry."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchfasura.core.errors import InputError, check_number
from torchfasura.core.plain import from_numpy

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def check_shapes(**arguments: tuple[Any, str]) -> torch.Size:
    """Check that some arguments are tensors whose shapes agree, and return their batch axes.

    Args:
        arguments: For each argument's name, its value and the letters of its last axes, such as
            `"C n"`. Axes with the same letter must have the same size, and batch axes must
            broadcast. An axis such as `n_p+T·L` is computed from the sizes of earlier arguments.
    """
    sizes: dict[str, int] = {}
    batches = []
    for name, (values, axes) in arguments.items():
        if not isinstance(values, Tensor):
            kind = type(values).__name__
            raise InputError(f"{name} must be a tensor, got {kind}: use torch.as_tensor")
        letters = axes.split()
        found = list(values.shape[-len(letters) :])
        if len(found) == len(letters):
            sizes = dict(zip(letters, found, strict=True)) | sizes
        if found != [_size_of(axis, sizes) for axis in letters]:
            raise _shape_error(arguments)
        batches.append(values.shape[: -len(letters)])
    if (batch := _broadcast(batches)) is None:
        raise _shape_error(arguments)
    return batch


def as_complex(**arguments: tuple[Any, str]) -> tuple[list[Tensor], torch.Size]:
    """Apply `check_shapes`. Return the tensors with one complex dtype, and their batch axes."""
    batch = check_shapes(**arguments)
    dtype = torch.complex64
    for values, _ in arguments.values():
        dtype = torch.promote_types(dtype, values.dtype)
    return [values.to(dtype) for values, _ in arguments.values()], batch


def as_real(
    name: str, value: Any, like: Tensor, shape: Sequence[int], most: float = math.inf
) -> Tensor:
    """A number from 0 to `most`, or real values that broadcast to `shape`, as a tensor of `shape`.

    The result has the precision and the device of `like`. The values in a tensor are not checked,
    because reading them would make the host wait for a GPU.
    """
    value = from_numpy(value)
    if not isinstance(value, Tensor):
        check_number(f"{name}, unless it is a tensor,", value, 0, most)
        return like.real.new_full(shape, float(value))
    if not value.is_floating_point():
        raise InputError(f"a tensor for {name} must be real floating-point, got {value.dtype}")
    if _broadcast([value.shape, shape]) != tuple(shape):
        raise InputError(
            f"{name} must be one number, or have the shape {list(shape)}; got {list(value.shape)}"
        )
    return value.to(like.device, like.real.dtype).expand(shape)


def without_invalid(rows: Tensor, valid: Tensor | None, batch: Sequence[int]) -> Tensor:
    """`rows [..., C, _]` with zeros in those that are not `valid`, which is `[*batch, C]`."""
    if valid is None:
        return rows
    shape = (*batch, rows.shape[-2])
    is_mask = isinstance(valid, Tensor) and valid.dtype == torch.bool
    if not is_mask or valid.shape[-1:] != shape[-1:] or _broadcast([valid.shape, shape]) != shape:
        raise InputError(f"valid must be a bool tensor {list(shape)}, with an entry for each row")
    return torch.where(valid.unsqueeze(-1), rows, 0)


def widen_batch(batch: Sequence[int], noise_variance: Any, valid: Any) -> Sequence[int]:
    """`batch` broadcast with the batch axes of the noise and the mask, if they agree with it.

    A function that takes no samples learns only from these how many frames share its signals.
    """
    others = getattr(noise_variance, "shape", ()), getattr(valid, "shape", ())[:-1]
    return _broadcast([batch, *others]) or batch


def explain_shape_errors(
    *axes: str,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make a function apply `check_shapes` to its arguments, but only after it has failed.

    This costs nothing in the receiver's inner loops. `axes` has the letters for each argument.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            try:
                return function(*arguments, **keywords)
            except (AttributeError, IndexError, RuntimeError, TypeError, ValueError):
                given = inspect.signature(function).bind(*arguments, **keywords).arguments
                check_shapes(
                    **dict(zip(given, zip(given.values(), axes, strict=True), strict=True))
                )
                raise

        return call

    return decorate


def _broadcast(shapes: Sequence[Sequence[int]]) -> torch.Size | None:
    """The shape to which `shapes` broadcast, or None if they do not."""
    try:
        return torch.Size(np.broadcast_shapes(*shapes))
    except ValueError:
        return None


def _size_of(axis: str, sizes: dict[str, int]) -> int:
    """The value of a letter, or of a sum of products such as `n_p+T·L`. Unknown letters are −1."""
    terms = [[sizes.get(letter, -1) for letter in term.split("·")] for term in axis.split("+")]
    return sum([math.prod(factors) for factors in terms])


def _shape_error(arguments: dict[str, tuple[Any, str]]) -> InputError:
    wanted = (f"{name} [..., {', '.join(axes.split())}]" for name, (_, axes) in arguments.items())
    found = (str(list(getattr(values, "shape", ()))) for values, _ in arguments.values())
    return InputError(f"the shapes must be {' and '.join(wanted)}; got {' and '.join(found)}")
