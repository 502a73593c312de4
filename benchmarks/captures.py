"""The search for frames: its time and memory on a capture, and on one ten times as long."""

import sys
import tempfile
import time
from pathlib import Path

import torch

from benchmarks.bench import Bench
from benchmarks.memory import measure_peak_memory
from torchfasura import Codebook, RayleighChannel, ResourceGrid, Scheme, Transmitter
from torchfasura.channel import Offsets
from torchfasura.experiments.formatting import format_table
from torchfasura.files import open_recording
from torchfasura.radio import acquire

GRID = ResourceGrid()
ANTENNAS = 50
USERS = 100
EBN0_DB = -12.0
GAP = 20000  # The samples of noise before each frame.


def run(bench: Bench) -> str:
    """Search each capture in a process of its own, and return a table of time and peak memory."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for frames in (3, 30):
            path = Path(folder, f"{frames}.cfile")
            _write_capture(path, frames)
            peak, output = measure_peak_memory(
                [sys.executable, "-m", __name__, str(path), str(bench.device)]
            )
            found, seconds = output.split()
            scans = float(seconds) / bench.scan / frames
            rows.append((frames, found, f"{scans:.1f}", f"{peak / 1e9:.2f}"))
    return format_table(("frames in the capture", "found", "scans a frame", "peak GB"), rows)


def _write_capture(path: Path, frames: int) -> None:
    """Write a raw cf32 capture of so many OFDM frames, with a gap before each."""
    codebook = Codebook(Scheme.paper())
    channel = RayleighChannel(ANTENNAS, [Offsets()])
    noise_variance = codebook.scheme.noise_variance(EBN0_DB)
    with path.open("wb") as file:
        for _ in range(frames):
            cells = channel(Transmitter(codebook)(torch.randint(2, (USERS, 100))), 0.0)
            samples = torch.nn.functional.pad(GRID.modulate(cells.T), (GAP, 0)).T
            noise = noise_variance**0.5 * torch.randn(samples.shape, dtype=samples.dtype)
            (samples + noise).numpy().tofile(file)


def _time_search(path: str, device: str) -> None:
    """Search a capture, and print the number of frames found and the seconds taken."""
    codebook = Codebook(Scheme.paper()).to(device)
    # A first scan loads the kernel, which should not be timed.
    codebook.pilots.scan(codebook.transmit(codebook.probe()).T[:896])
    with open_recording(path, GRID.waveform_length, antennas=ANTENNAS) as recording:
        started = time.perf_counter()
        print(len(acquire(codebook, recording, GRID)), time.perf_counter() - started)


if __name__ == "__main__":
    _time_search(*sys.argv[1:])
