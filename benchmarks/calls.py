"""Operator calls and host synchronisations on the pure-torch path, which decide a GPU's speed."""

from benchmarks.bench import Bench, Case, job
from benchmarks.counting import Counting
from torchfasura import pure_torch
from torchfasura.experiments.diagnosis import watching
from torchfasura.experiments.formatting import table

CASES = [Case("paper", 100, -12.3), Case("best", 100, -13.3)]


def run(bench: Bench) -> str:
    rows = []
    for case, batch in [*((case, 1) for case in CASES), (CASES[0], 4)]:
        receiver = bench.receiver(case)
        decode = job(receiver, case, 0, batch)
        with pure_torch(), watching(receiver) as seen, Counting() as counting:
            decode()
        rounds, totals = seen[-1].arguments[0].number, counting.totals
        rows.append(
            (case, batch, rounds, totals["calls"], totals["calls"] // rounds, totals["syncs"])
        )
    return table(("frame", "batch", "rounds", "calls", "calls a round", "synchronisations"), rows)
