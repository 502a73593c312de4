"""Writing simulated frames with their truth."""

import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from torchfasura.channel.frames import Frame
from torchfasura.core.errors import InputError
from torchfasura.core.limits import MAX_ARRAY_BYTES
from torchfasura.files.text import atomically
from torchfasura.files.writing import origin_arrays, write_arrays
from torchfasura.scheme import Codebook


def write_frames(
    path: str | Path, frame: Callable[[int], Frame], count: int, codebook: Codebook, overwrite: bool
) -> None:
    """Save `frame(0)` to `frame(count − 1)` with their truth. A .npz takes one at a time."""
    first, messages = frame(0), list[np.ndarray]()
    channels = list[np.ndarray]()
    shape = (count, *first.received.shape)

    def samples(number: int) -> np.ndarray:
        made = frame(number)
        messages.append(made.messages.cpu().numpy())
        channels.append(made.channels.cpu().numpy())
        return made.received.cpu().numpy()

    def truth() -> dict[str, Any]:
        users = [len(rows) for rows in messages]

        def stacked(parts: list[np.ndarray]) -> np.ndarray:
            return np.stack([np.pad(rows, [(0, max(users) - len(rows)), (0, 0)]) for rows in parts])

        return {
            "messages": stacked(messages),
            "channels": stacked(channels),
            "users": users,
            "noise_variance": first.noise_variance,
            **origin_arrays(codebook),
        }

    if Path(path).suffix.lower() == ".mat":
        if 8 * np.prod(shape) > MAX_ARRAY_BYTES // 2:
            raise InputError(f"{count} frames do not fit a .mat file: save them as .npz")
        received = np.stack([samples(number) for number in range(count)])
        write_arrays(path, {"received": received, **truth()}, overwrite)
        return
    with atomically(path, overwrite) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        with archive.open("received.npy", "w", force_zip64=True) as stream:
            npy.write_array_header_1_0(
                stream, {"descr": "<c8", "fortran_order": False, "shape": shape}
            )
            for number in range(count):
                stream.write(samples(number).astype("<c8").tobytes())
        for name, values in truth().items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                npy.write_array(stream, np.asarray(values))
