"""What a file of simulated frames says about them, beside their samples."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfasura.core.errors import InputError
from torchfasura.files.arrays import open_arrays
from torchfasura.files.codebooks import check_version, number, stored_scheme
from torchfasura.files.messages import read_messages
from torchfasura.files.writing import FRAMES_VERSION
from torchfasura.scheme import Scheme


class Origin(NamedTuple):
    """The codebook that made a file's signals."""

    scheme: Scheme
    codebook_seed: int


def read_origin(path: str | Path) -> Origin | None:
    """The codebook that a file of ours names, if it names one."""
    if Path(path).suffix.lower() not in (".npz", ".mat"):
        return None
    with open_arrays(path) as arrays:
        if "format_version" not in arrays or "codebook_seed" not in arrays:
            return None
        check_version(path, arrays, FRAMES_VERSION)
        return Origin(stored_scheme(arrays), number(arrays, "codebook_seed"))


def read_truth(path: str | Path, length: int) -> list[Tensor]:
    """The messages `[K, length]` of each frame: from saved frames, or any messages as one frame."""
    if Path(path).suffix.lower() in (".npz", ".mat"):
        with open_arrays(path) as arrays:
            if "messages" in arrays and len(arrays["messages"].shape) == 3:
                check_version(path, arrays, FRAMES_VERSION)
                bits = arrays["messages"].whole()
                everyone = np.full(len(bits), bits.shape[1])
                users = arrays["users"].whole().ravel() if "users" in arrays else everyone
                if bits.shape[-1] != length or len(users) != len(bits):
                    raise InputError(f"{path} must hold messages [frames, users, {length}]")
                return [
                    torch.from_numpy(b[: int(k)] != 0).byte()
                    for b, k in zip(bits, users, strict=True)
                ]
    return [read_messages(path, length)]
