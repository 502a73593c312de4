"""Checks of the public functions' arguments, made once at their entry."""

import math
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfasura.core.errors import InputError, check_number


def as_complex(**arguments: tuple[Any, str]) -> list[Tensor]:
    """Check the shapes of some tensors, and return them with one complex dtype.

    Args:
        arguments: For each argument's name, its tensor and the letters of its last axes, such as
            `"C n"`. Axes with the same letter must have the same size, and batch axes must
            broadcast. `T·L` stands for the product of two sizes that an earlier tensor has.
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
        wanted = [math.prod(sizes.get(each, -1) for each in axis.split("·")) for axis in letters]
        if found != wanted:
            raise _shape_error(arguments)
        batches.append(values.shape[: -len(letters)])
    if batches.count(batches[0]) < len(batches):
        try:
            np.broadcast_shapes(*batches)
        except ValueError:
            raise _shape_error(arguments) from None
    tensors = [values for values, _ in arguments.values()]
    dtype = reduce(torch.promote_types, (values.dtype for values in tensors), torch.complex64)
    return [values if values.dtype == dtype else values.to(dtype) for values in tensors]


def as_real(name: str, value: float | Tensor, like: Tensor, most: float = math.inf) -> Tensor:
    """A number from 0 to `most`, or a real tensor, in the precision and on the device of `like`.

    The values in a tensor are not checked, because reading them would make the host wait for a GPU.
    """
    if not isinstance(value, Tensor):
        check_number(f"{name}, unless it is a tensor,", value, 0, most)
        return like.real.new_full((), float(value))
    if value.is_complex():
        raise InputError(f"{name} must be real, got {value.dtype}")
    return value.to(like.device, like.real.dtype)


def for_each_batch(
    name: str, value: float | Tensor, *matrices: Tensor, most: float = math.inf
) -> Tensor:
    """`as_real`, expanded to the joint batch axes of the value and of `matrices [..., _, _]`."""
    values = as_real(name, value, matrices[0], most)
    batch = np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    try:
        return values.expand(np.broadcast_shapes(values.shape, batch))
    except ValueError:
        raise InputError(
            f"{name} must be one number, or have the batch axes {list(batch)}; got a tensor "
            f"{list(values.shape)}"
        ) from None


def without_invalid(rows: Tensor, valid: Tensor | None) -> Tensor:
    """`rows [..., C, _]` with zeros in those that are not `valid [..., C]`."""
    if valid is None:
        return rows
    is_mask = isinstance(valid, Tensor) and valid.dtype == torch.bool
    if not is_mask or valid.shape[-1:] != rows.shape[-2:-1]:
        raise InputError(f"valid must be a bool tensor [..., {rows.shape[-2]}], one for each row")
    return torch.where(valid.unsqueeze(-1), rows, 0)


def _shape_error(arguments: dict[str, tuple[Any, str]]) -> InputError:
    wanted = (f"{name} [..., {', '.join(axes.split())}]" for name, (_, axes) in arguments.items())
    found = (str(list(getattr(values, "shape", ()))) for values, _ in arguments.values())
    return InputError(f"the shapes must be {' and '.join(wanted)}; got {' and '.join(found)}")
