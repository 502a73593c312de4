"""Checks of what a caller hands the receiver."""

from typing import Any

import torch
from torch import Tensor

from torchfasura import limits
from torchfasura.codebook import Codebook
from torchfasura.errors import InputError
from torchfasura.tensors import has_values


def check_received(y: Any, codebook: Codebook) -> None:
    """Refuse anything but finite complex `[..., n, M]` beside the codebook."""
    if not isinstance(y, Tensor):
        raise InputError(f"y must be a tensor, got {type(y).__name__}: use torch.as_tensor")
    if y.dtype not in (torch.complex64, torch.complex128):
        raise InputError(
            f"y must be complex64 or complex128, got {y.dtype}: "
            "join real and imaginary parts with torch.complex"
        )
    length = codebook.scheme.channel_uses
    if y.ndim < 2 or y.shape[-2] != length:
        hint = ""
        if y.shape[-1:] == (length,):
            hint = ": transpose it with y.mT" if y.ndim > 1 else ": for one antenna pass y[:, None]"
        raise InputError(
            f"y must be [..., {length} samples, antennas], but axis -2 of {list(y.shape)} "
            f"is not {length}{hint}"
        )
    if not 1 <= y.shape[-1] <= limits.MAX_ANTENNAS:
        raise InputError(
            f"axis -1 of y must hold 1 to {limits.MAX_ANTENNAS} antennas, got {y.shape[-1]}"
        )
    if y.shape[:-2].numel() > limits.MAX_BATCH:
        raise InputError(f"y holds more than {limits.MAX_BATCH} frames: decode it in pieces")
    if y.device != codebook.device:
        raise InputError(
            f"y is on {y.device} and the receiver on {codebook.device}: move one with .to(device)"
        )
    if has_values(y) and not y.isfinite().all():
        raise InputError("y holds NaN or infinity")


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
    if values.is_complex() or (has_values(values) and not _within(values, most, whole)):
        kind = f"a whole number from 0 to {most}" if whole else "real, finite and not negative"
        shown = f", got {value}" if isinstance(value, int | float) else ""
        raise InputError(f"{name} must be {kind}{shown}")
    return values.to(torch.int64 if whole else signal.real.dtype)


def _within(values: Tensor, most: float, whole: bool) -> bool:
    fine = (values >= 0) & (values <= most)
    return bool((fine & (values == values.long()) if whole else fine).all())


def resolve_device(name: str | None) -> torch.device:
    """The named device if it exists. By default CUDA where there is one, else the CPU."""
    if name is None or name.lower() == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name.lower())
    except RuntimeError:
        raise InputError(f"unknown device {name!r}: use cpu, cuda or cuda:N") from None
    gpus = torch.cuda.device_count()
    if device.type != "cpu" and (device.type != "cuda" or (device.index or 0) >= gpus):
        raise InputError(f"device {name!r} is not available ({gpus} CUDA devices found): use cpu")
    return device
