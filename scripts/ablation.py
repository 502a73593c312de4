"""What the algorithm, the training and a longer list each give: python scripts/ablation.py"""

from typing import Any

from torchfasura.experiments import Setup, compare
from torchfasura.receiver import PRESETS

USERS = 400
EBN0_DB = -12.5
FRAMES = 10
OUTPUT = "results/ablation.jsonl"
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
    print(compare(receivers, USERS, EBN0_DB, FRAMES, thresholds=False, setup=setup))


if __name__ == "__main__":
    main()
