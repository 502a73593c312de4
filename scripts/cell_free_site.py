"""What learning the site gains: python -m scripts.cell_free_site [CHECKPOINT]

Without a checkpoint, it first trains one from configs/train/site.yaml.
"""

import sys
from typing import Any

from torchfasura.channel import CellFree
from torchfasura.experiments import Search, Setup, compare
from torchfasura.training import ConfiguredTraining, run

LOADS = {1400: (-6.3, 4), 400: (-7.0, 10)}  # for each K, where to begin and the frames of a point


def trained() -> str:
    trainer: Any = run(ConfiguredTraining, ["fit", "--config", "configs/train/site.yaml"]).trainer
    return str(trainer.checkpoint_callback.best_model_path)


def main() -> None:
    site = {"name": "site", "preset": sys.argv[1] if sys.argv[1:] else trained()}
    for users, (level, frames) in LOADS.items():
        search = Search(precision_db=0.5, start_db=level, least_frames=frames, most_frames=frames)
        output = f"results/cell-free/site-{users}.jsonl"
        setup = Setup(channel=[CellFree()], seed=1, output=output)
        print(compare(["cell-free", site], users, level, frames, search=search, setup=setup))


if __name__ == "__main__":
    main()
