"""Checks of the settings and the signal that a caller gives the receiver."""

from typing import Any

import torch
from torch import Tensor

from torchfasura.core import limits
from torchfasura.core.checks import check_per_frame
from torchfasura.core.errors import InputError, check_integer, check_number
from torchfasura.core.plain import from_numpy
from torchfasura.scheme import Codebook
from torchfasura.stages import Samples


def check_setting(name: str, value: object) -> None:
    """Refuse a value that the receiver's attribute `name` cannot have."""
    if name == "patience":
        check_integer(name, value, 0, 1000)
    elif name == "fallback" and not isinstance(value, bool):
        raise InputError(f"fallback must be true or false, got {value!r}")
    elif name == "max_rounds" and value is not None:
        check_integer(name, value, 1, 1000)
    elif name == "min_confidence" and value is not None:
        check_number(name, value, 0, 1)
    elif name == "antennas_per_point" and value is not None:
        check_integer(name, value, 1, limits.MAX_ANTENNAS)


def check_inputs(
    codebook: Codebook,
    y: Any,
    noise_variance: Any,
    users: Any,
    antennas_per_point: int | None = None,
) -> Samples:
    """Check the arguments of a receiver's call, and return them with a value for each frame.

    The noise variance is in double precision, so that it can still be rescaled.
    """
    y = from_numpy(y, codebook.device)
    check_received(y, codebook)
    if y.shape[-1] % (antennas_per_point or 1):
        raise InputError(
            f"{y.shape[-1]} antennas make no points of {antennas_per_point}: "
            "antennas_per_point must divide them"
        )
    if users is not None:
        users = check_per_frame("users", users, y, limits.MAX_USERS, whole=True)
    if noise_variance is not None:
        noise_variance = check_per_frame(
            "noise_variance", noise_variance, y, 1e300, dtype=torch.float64
        )
    return Samples(codebook, y, noise_variance, users)


def check_received(y: Any, codebook: Codebook) -> None:
    """Refuse anything but finite complex `[..., n, M]` on the codebook's device."""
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
    if not y.isfinite().all():
        raise InputError("y holds NaN or infinity")
