"""Writing arrays: codebooks, waveforms, and simulated frames with their truth."""

import json
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from torchfasura.codebook import Codebook
from torchfasura.errors import InputError
from torchfasura.files.text import atomically, check_writable, write_text
from torchfasura.frames import Frame
from torchfasura.limits import MAX_ARRAY_BYTES

FRAMES_VERSION = 1


def check_truth_format(path: Path) -> None:
    """Refuse a file that cannot hold several named arrays."""
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"{path} must end in .npz or .mat")


def write_arrays(path: str | Path, arrays: Mapping[str, Any], overwrite: bool = False) -> None:
    """Save named arrays as .npz or as a version 5 .mat."""
    check_truth_format(Path(path))
    with atomically(path, overwrite) as scratch:
        if scratch.suffix == ".npz":
            np.savez(scratch, **arrays)
        else:
            from scipy.io import savemat

            savemat(scratch, arrays)


def write_waveforms(
    path: str | Path, waveforms: np.ndarray, codebook: Codebook, overwrite: bool = False
) -> None:
    """Save complex64 `[messages, n]` in any format. In SigMF each message is a channel."""
    path = Path(path)
    if path.suffix.lower() == ".npy":
        with atomically(path, overwrite) as scratch:
            np.save(scratch, waveforms)
    elif path.suffix.lower() in (".sigmf-meta", ".sigmf-data"):
        from sigmf import SigMFFile

        description = SigMFFile(
            global_info={"core:datatype": "cf32_le", "core:num_channels": len(waveforms)}
        )
        description.add_capture(0)
        metadata = check_writable(path.with_suffix(".sigmf-meta"), overwrite)
        with atomically(path.with_suffix(".sigmf-data"), overwrite) as scratch:
            waveforms.T.astype("<c8").tofile(scratch)
        write_text(metadata, json.dumps(description.ordered_metadata(), indent=2), overwrite)
    elif path.suffix.lower() in (".npz", ".mat"):
        write_arrays(path, {"waveforms": waveforms, **_origin(codebook)}, overwrite)
    else:
        raise InputError(f"{path} must end in .npy, .npz, .mat or .sigmf-meta")


def write_frames(
    path: str | Path, frame: Callable[[int], Frame], count: int, codebook: Codebook, overwrite: bool
) -> None:
    """Save `frame(0)` to `frame(count − 1)` with their truth. A .npz takes one at a time."""
    first, messages = frame(0), list[np.ndarray]()
    shape = (count, *first.received.shape)

    def samples(number: int) -> np.ndarray:
        made = frame(number)
        messages.append(made.messages.cpu().numpy())
        return made.received.cpu().numpy()

    def truth() -> dict[str, Any]:
        users = [len(rows) for rows in messages]
        padded = [np.pad(rows, [(0, max(users) - len(rows)), (0, 0)]) for rows in messages]
        return {
            "messages": np.stack(padded),
            "users": users,
            "noise_variance": first.noise_variance,
            **_origin(codebook),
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


def _origin(codebook: Codebook) -> dict[str, Any]:
    seeded = {"codebook_seed": codebook.seed, **scheme_arrays(codebook)}
    return {"format_version": FRAMES_VERSION} | ({} if codebook.seed is None else seeded)


def scheme_arrays(codebook: Codebook) -> dict[str, Any]:
    """The scheme's fields as numbers. NaN stands for None."""
    fields = dict(vars(codebook.scheme))
    fields["dft_pilots"] = int(fields.pop("pilots") == "dft")
    return {name: np.nan if value is None else value for name, value in fields.items()}
