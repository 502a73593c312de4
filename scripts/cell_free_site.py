"""What learning the site gains: python -m scripts.cell_free_site [CHECKPOINT]

Without a checkpoint, it first trains one from configs/train/site.yaml.
"""

import sys
from typing import Any

from torchfasura.channel import CellFree
from torchfasura.experiments import Search, Setup, compare
from torchfasura.training import ConfiguredTraining, run

SEARCH = Search(precision_db=0.5, start_db=-6.3, least_frames=4, most_frames=4)


def train_on_site() -> str:
    """Train from configs/train/site.yaml, and return the path of the best checkpoint."""
    trainer: Any = run(ConfiguredTraining, ["fit", "--config", "configs/train/site.yaml"]).trainer
    return str(trainer.checkpoint_callback.best_model_path)


def main() -> None:
    site = {"name": "site", "preset": sys.argv[1] if sys.argv[1:] else train_on_site()}
    print(compare(["cell-free", site], 1400, -6.3, 4, search=SEARCH, setup=_setup(1400)))
    print(compare(["cell-free", site], 400, -7.0, 12, thresholds=False, setup=_setup(400)))


def _setup(users: int) -> Setup:
    """Return the setup for the default layout, with a result file for this number of users."""
    return Setup(channel=[CellFree()], seed=1, output=f"results/cell-free/site-{users}.jsonl")


if __name__ == "__main__":
    main()
