"""Writing simulated frames to a file, with the messages and channels behind them."""

import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from torchfasura.channel.frames import Frame
from torchfasura.core.errors import InputError
from torchfasura.core.limits import MAX_ARRAY_BYTES
from torchfasura.files.text import write_atomically
from torchfasura.files.writing import origin_arrays, write_arrays
from torchfasura.scheme import Codebook


def write_frames(
    path: str | Path, frame: Callable[[int], Frame], count: int, codebook: Codebook, overwrite: bool
) -> None:
    """Save the frames `frame(0)` to `frame(count − 1)`, with their messages and channels.

    A .mat file is written at once. Any other path gets a .npz archive, whose samples are written
    frame by frame, so that they need not fit in memory.
    """
    first_frame = frame(0)
    messages: list[np.ndarray] = []
    channels: list[np.ndarray] = []
    shape = (count, *first_frame.received.shape)

    def draw_samples(number: int) -> np.ndarray:
        """Draw a frame, keep its messages and channels, and return its samples `[n, M]`."""
        drawn = frame(number)
        messages.append(drawn.messages.cpu().numpy())
        channels.append(drawn.channels.cpu().numpy())
        return drawn.received.cpu().numpy()

    def truth_arrays() -> dict[str, Any]:
        """Return all that the file holds beside the samples, once every frame has been drawn."""
        return {
            "messages": _pad_and_stack(messages),
            "channels": _pad_and_stack(channels),
            "users": [len(rows) for rows in messages],
            "noise_variance": first_frame.noise_variance,
            **origin_arrays(codebook),
        }

    if Path(path).suffix.lower() == ".mat":
        if 8 * np.prod(shape) > MAX_ARRAY_BYTES // 2:
            raise InputError(f"{count} frames do not fit a .mat file: save them as .npz")
        received = np.stack([draw_samples(number) for number in range(count)])
        write_arrays(path, {"received": received, **truth_arrays()}, overwrite)
        return
    with write_atomically(path, overwrite) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        with archive.open("received.npy", "w", force_zip64=True) as stream:
            npy.write_array_header_1_0(
                stream, {"descr": "<c8", "fortran_order": False, "shape": shape}
            )
            for number in range(count):
                stream.write(draw_samples(number).astype("<c8").tobytes())
        for name, values in truth_arrays().items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                npy.write_array(stream, np.asarray(values))


def _pad_and_stack(frames: list[np.ndarray]) -> np.ndarray:
    """Stack one array `[users, _]` for each frame, padded with zeros to the most users."""
    max_users = max(len(rows) for rows in frames)
    return np.stack([np.pad(rows, [(0, max_users - len(rows)), (0, 0)]) for rows in frames])
