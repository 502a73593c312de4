"""The preset `cell-free`: its time beside that of `best`, and its memory at the highest load."""

from benchmarks.bench import Bench, Case, job
from benchmarks.memory import simulated
from torchfasura.experiments.formatting import table

FRAMES = 4
SITE = Case("cell-free", 400, -6.7, 98, index_bits=15, scheme="cell-free")
CASES = [SITE, SITE._replace(preset="best", ebn0_db=-4.4), Case("best", 400, -12.8)]


def run(bench: Bench) -> str:
    receivers, seconds = [*map(bench.receiver, CASES)], [0.0] * len(CASES)
    for number in range(FRAMES + 1):  # in turns, after one frame that is not timed
        for place, case in enumerate(CASES):
            seconds[place] += bench.seconds(job(receivers[place], case, number)) * bool(number)
    rows = [
        (case, f"{each / FRAMES / bench.scan:.1f}", f"{seconds[0] / each:.2f}")
        for case, each in zip(CASES, seconds, strict=True)
    ]
    peak, _ = simulated(bench, crowded := SITE._replace(users=4000, ebn0_db=-1.5), 1)
    times = table(("case", "scans", "cell-free takes this many times as long"), rows)
    return f"{times}\n{crowded}: peak {peak / 1e9:.2f} GB"
