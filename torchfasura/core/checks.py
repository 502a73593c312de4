"""Checks of arguments that involve torch: values for each frame, and devices."""

import os
from typing import Any

import torch
from torch import Tensor

from torchfasura.core.errors import InputError

CPU = torch.device("cpu")


def for_each_frame(
    name: str,
    value: Any,
    signal: Tensor,
    most: float,
    whole: bool = False,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """A number from 0 to `most`, or one for each frame of `signal [..., _, _]`, as `[...]`.

    The result is int64 if the number must be `whole`. Otherwise it has `dtype`, or by default the
    precision of `signal`.
    """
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
    return values.to(torch.int64 if whole else dtype or signal.real.dtype)


def _within(values: Tensor, most: float, whole: bool) -> bool:
    fine = (values >= 0) & (values <= most)
    return bool((fine & (values == values.long()) if whole else fine).all())


def resolve_device(name: str | torch.device | None) -> torch.device:
    """The named device if it exists. By default the process's own GPU, or else the CPU."""
    name = "auto" if name is None else str(name)
    if name.lower() == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name.lower())
    except RuntimeError:
        raise InputError(f"unknown device {name!r}: use cpu, cuda or cuda:N") from None
    if device.type == "cpu":
        return CPU
    check_device_type(device)
    rank = os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_LOCALID")
    if device == torch.device("cuda") and rank and (gpus := torch.cuda.device_count()):
        # A launcher may show each task only its own GPU.
        device = torch.device("cuda", int(rank) % gpus)
    try:
        return torch.zeros(1, device=device).device  # which has an index, as tensors' devices do
    except Exception:  # torch has a kind for each missing backend
        found = f"{torch.cuda.device_count()} CUDA devices found"
        raise InputError(f"device {name!r} is not available ({found}): use cpu") from None


def check_device_type(device: torch.device) -> None:
    """Refuse a device that lacks double precision or complex linear algebra, as Apple's does."""
    if device.type in ("mps", "meta", "xla"):
        raise InputError(
            f"device {device.type!r} is not available to torchfasura, which needs complex linear "
            'algebra: use cpu or cuda. For Lightning that is Trainer(accelerator="cpu")'
        )


def wait_for(device: torch.device) -> None:
    """Return once a device has done all that it was given, so that a clock can be read."""
    if device.type != "cpu":
        torch.zeros((), device=device).item()
