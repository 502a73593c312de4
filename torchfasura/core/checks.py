"""Checks of the arguments that involve torch: values for each frame, and devices."""

import os
from typing import Any

import torch
from torch import Tensor

from torchfasura.core.errors import InputError

CPU = torch.device("cpu")


def check_per_frame(
    name: str,
    value: Any,
    signal: Tensor,
    most: float,
    whole: bool = False,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """Check an argument that holds one number for all frames or one for each, and return `[...]`.

    The frames are those of `signal [..., n, M]`. Each number must lie from 0 to `most`, or else an
    `InputError` names the argument as `name`. The result is on the signal's device. It is int64 if
    the numbers must be `whole`, and else has `dtype`, by default the precision of `signal`.
    """
    frames = signal.shape[:-2]
    try:
        values = torch.as_tensor(value, dtype=torch.float64 if isinstance(value, float) else None)
        values = values.to(signal.device).expand(frames)
    except (RuntimeError, TypeError, ValueError):
        raise InputError(
            f"{name} must be one number, or one for each frame in shape {list(frames)}"
        ) from None
    if values.is_complex() or not _all_in_range(values, most, whole):
        requirement = (
            f"a whole number from 0 to {most}" if whole else "real, finite and not negative"
        )
        got = f", got {value}" if isinstance(value, int | float) else ""
        raise InputError(f"{name} must be {requirement}{got}")
    return values.to(torch.int64 if whole else dtype or signal.real.dtype)


def _all_in_range(values: Tensor, most: float, whole: bool) -> bool:
    """Return True if all `values` lie from 0 to `most`, and are integers if `whole` is set."""
    is_valid = (values >= 0) & (values <= most)
    if whole:
        is_valid = is_valid & (values == values.long())
    return bool(is_valid.all())


def resolve_device(name: str | torch.device | None) -> torch.device:
    """Return the named device, or raise `InputError` if it is not available.

    None or "auto" chooses CUDA if there is a GPU, and else the CPU. Under a launcher such as
    torchrun or Slurm, a plain "cuda" means the GPU of this process's local rank.
    """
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
    if device == torch.device("cuda") and rank and torch.cuda.device_count():
        # A launcher may show each task only its own GPU.
        device = torch.device("cuda", int(rank) % torch.cuda.device_count())
    try:
        return torch.zeros(1, device=device).device  # A tensor's device has an index.
    except Exception:  # Each missing backend raises another class of error.
        gpu_count = f"{torch.cuda.device_count()} CUDA devices found"
        raise InputError(f"device {name!r} is not available ({gpu_count}): use cpu") from None


def check_device_type(device: torch.device) -> None:
    """Refuse a device that lacks double precision or complex linear algebra, as Apple's does."""
    if device.type in ("mps", "meta", "xla"):
        raise InputError(
            f"device {device.type!r} is not available to torchfasura, which needs complex linear "
            'algebra: use cpu or cuda. For Lightning that is Trainer(accelerator="cpu")'
        )


def synchronize(device: torch.device) -> None:
    """Block until a device has finished all queued work, so that the work can be timed."""
    if device.type != "cpu":
        torch.zeros((), device=device).item()
