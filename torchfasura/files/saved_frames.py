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
from torchfasura.files.writing import FRAMES_VERSION, PROBE, probe_signal
from torchfasura.scheme import Codebook, Scheme

MOST_DISTANCE = 1e-3  # between two signals of unit energy that differ by rounding alone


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


def read_probe(path: str | Path) -> np.ndarray | None:
    """The `probe_signal` that a file of ours holds, if no seed gives its codebook."""
    if Path(path).suffix.lower() not in (".npz", ".mat"):
        return None
    with open_arrays(path) as arrays:
        if "format_version" not in arrays or PROBE not in arrays:
            return None
        return arrays[PROBE].whole().ravel()


def check_sent_with(path: str | Path, codebook: Codebook) -> None:
    """Refuse a file of ours whose signals are from another codebook."""
    source, sent = "a codebook of its own, from a file or a checkpoint", read_probe(path)
    if origin := read_origin(path):
        if origin == (codebook.scheme, codebook.seed) and codebook.is_stock:
            return
        source = f"codebook seed {origin.codebook_seed} and {origin.scheme}"
        sent = probe_signal(Codebook(*origin))
    if sent is None:
        return
    own = probe_signal(codebook)
    if sent.shape != own.shape or np.linalg.norm(sent - own) > MOST_DISTANCE:
        raise InputError(f"{path} was made with {source}: use that codebook (--codebook)")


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
