"""Time and memory at ten times the usual size, one size at a time."""

from benchmarks.bench import Bench, Case
from benchmarks.memory import measure_simulation
from torchfasura.experiments.formatting import format_table

USUAL = Case("paper", 100, -8.0)  # At this Eb/N0, every size decodes in a few rounds.
SIZES = {
    "usual: K=100, M=50, 4 frames": (USUAL, 4, 1),
    "K=1000": (USUAL._replace(users=1000), 2, 1),
    "M=500": (USUAL._replace(antennas=500), 2, 1),
    "batch of 10": (USUAL, 10, 10),
    "40 frames": (USUAL, 40, 1),
    "J=2^20": (USUAL._replace(index_bits=20), 2, 1),
}


def run(bench: Bench) -> str:
    """Return a table of the time and the peak memory of `paper` and `best` at each size."""
    rows = []
    for name, (case, frames, batch) in SIZES.items():
        row = [name]
        for preset in ("paper", "best"):
            peak, seconds = measure_simulation(bench, case._replace(preset=preset), frames, batch)
            row += [f"{seconds / bench.scan:.1f}", f"{peak / 1e9:.2f}"]
        rows.append(row)
    header = f"at {USUAL.ebn0_db:g} dB", "paper, scans", "peak GB", "best, scans", "peak GB"
    return format_table(header, rows)
