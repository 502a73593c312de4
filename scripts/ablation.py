"""What the algorithm, the training and a longer list each give: python scripts/ablation.py"""

from typing import Any

from torchfasura.experiments import Results, Setup, compare
from torchfasura.experiments.comparison import Difference
from torchfasura.experiments.formatting import table, with_interval
from torchfasura.receiver import PRESETS

USERS, EBN0_DB, FRAMES, OUTPUT = 400, -12.5, 16, "results/ablation.jsonl"
DETECTOR = {"detector": "torchfasura.learned.UnfoldedDetector"}
REFINER = {"refiner": "torchfasura.learned.UnfoldedRefiner"}
ENERGY = {"detector": "torchfasura.stages.EnergyDetector"}

# Each receiver, and the one that it differs from by a single step. Untrained, a neural stage is
# the unfolded one.
ROWS: dict[str, tuple[dict[str, Any], str]] = {
    "paper": ({}, "paper"),
    "paper, long list": ({"decoder": PRESETS["best"]["decoder"]}, "paper"),
    "detector, untrained": (DETECTOR, "paper"),
    "unfolded detector": ({"detector": "shipped:unfolded-detector"}, "detector, untrained"),
    "neural detector": ({"detector": "shipped:neural-detector"}, "detector, untrained"),
    "refiner, untrained": ({"preset": "unfolded"} | ENERGY | REFINER, "paper"),
    "unfolded refiner": ({"preset": "unfolded"} | ENERGY, "refiner, untrained"),
    "neural refiner": ({"preset": "neural"} | ENERGY, "refiner, untrained"),
    "both, untrained": ({"preset": "unfolded"} | DETECTOR | REFINER, "paper"),
    "unfolded": ({"preset": "unfolded"}, "both, untrained"),
    "neural": ({"preset": "neural"}, "both, untrained"),
    "best": ({"preset": "best"}, "neural"),
}


def main() -> None:
    receivers = [settings | {"name": name} for name, (settings, _) in ROWS.items()]
    setup = Setup(seed=1, output=OUTPUT)
    entries = compare(receivers, USERS, EBN0_DB, FRAMES, thresholds=False, setup=setup).entries
    runs, results = [entry.simulation for entry in entries], Results.read(OUTPUT)
    counts = {run.point.receiver: results.counts(run.point, run.rates.frames) for run in runs}
    rows = []
    for run, (name, (_, other)) in zip(runs, ROWS.items(), strict=True):
        gap = Difference.in_error_rate(counts[other], counts[name])
        p_e = with_interval(run.rates.p_e, run.rates.p_e_interval)
        change = f"{with_interval(*gap, '+.4f')}: {gap.verdict}"
        rows.append((name, p_e, other, change, f"{run.seconds_per_frame:.2f}"))
    print(table(("receiver", "P_e", "against", "paired difference", "s/frame"), rows))


if __name__ == "__main__":
    main()
