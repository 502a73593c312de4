"""The preset `cell-free`: its time beside that of `best`, and its memory at the highest load."""

from benchmarks.bench import Bench, Case, prepare_decoding
from benchmarks.memory import measure_simulation
from torchfasura.experiments.formatting import format_table

FRAMES = 4
SITE = Case("cell-free", 400, -6.7, 98, index_bits=15, scheme="cell-free")
CASES = [SITE, SITE._replace(preset="best", ebn0_db=-4.4), Case("best", 400, -12.8)]


def run(bench: Bench) -> str:
    """Return a table of each case's time, and the peak memory at the highest load."""
    receivers = [*map(bench.receiver, CASES)]
    seconds = [0.0] * len(CASES)
    for number in range(FRAMES + 1):  # The cases take turns, and frame 0 only warms up.
        for index, case in enumerate(CASES):
            elapsed = bench.seconds(prepare_decoding(receivers[index], case, number))
            if number > 0:
                seconds[index] += elapsed
    rows = [
        (case, f"{total / FRAMES / bench.scan:.1f}", f"{seconds[0] / total:.2f}")
        for case, total in zip(CASES, seconds, strict=True)
    ]
    highest_load = SITE._replace(users=4000, ebn0_db=-1.5)
    peak, _ = measure_simulation(bench, highest_load, 1)
    times = format_table(("case", "scans", "cell-free takes this many times as long"), rows)
    return f"{times}\n{highest_load}: peak {peak / 1e9:.2f} GB"
