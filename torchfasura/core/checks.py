"""Checks of arguments that involve torch: values for each frame, and devices."""

from typing import Any

import torch
from torch import Tensor

from torchfasura.core.errors import InputError


def for_each_frame(
    name: str, value: Any, signal: Tensor, most: float, whole: bool = False
) -> Tensor:
    """A number from 0 to `most`, or one for each frame of `signal [..., _, _]`, as `[...]`."""
    frames = signal.shape[:-2]
    try:
        values = torch.as_tensor(value, dtype=torch.float64 if isinstance(value, float) else None)
        values = values.to(signal.device).expand(frames)
    except (RuntimeError, TypeError, ValueError):
        raise InputError(
            f"{name} must be one number, or one for each frame in shape {list(frames)}"
        ) from None
    if values.is_complex() or not _within(values, most, whole):
        kind = f"a whole number from 0 to {most}" if whole else "real, finite and not negative"
        shown = f", got {value}" if isinstance(value, int | float) else ""
        raise InputError(f"{name} must be {kind}{shown}")
    return values.to(torch.int64 if whole else signal.real.dtype)


def _within(values: Tensor, most: float, whole: bool) -> bool:
    fine = (values >= 0) & (values <= most)
    return bool((fine & (values == values.long()) if whole else fine).all())


def resolve_device(name: str | torch.device | None) -> torch.device:
    """The named device if it exists. By default CUDA where there is one, else the CPU."""
    name = "auto" if name is None else str(name)
    if name.lower() == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name.lower())
    except RuntimeError:
        raise InputError(f"unknown device {name!r}: use cpu, cuda or cuda:N") from None
    gpus = torch.cuda.device_count()
    if device.type != "cpu" and (device.type != "cuda" or (device.index or 0) >= gpus):
        raise InputError(f"device {name!r} is not available ({gpus} CUDA devices found): use cpu")
    return device
