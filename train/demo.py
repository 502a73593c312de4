"""Train a small neural refiner, and compare it with its start on frames that it never saw."""

from pathlib import Path
from typing import Any

from torchfasura.cli import exit_status
from torchfasura.experiments import Setup, compare
from torchfasura.training import RefinerTraining, run

CONFIG = Path(__file__).parents[1] / "configs" / "train" / "demo.yaml"
USERS, EBN0_DB, ANTENNAS, FRAMES = 40, -5.8, 16, 120


def demo() -> None:
    trainer: Any = run(RefinerTraining, ["fit", "--config", str(CONFIG)]).trainer
    best = trainer.checkpoint_callback.best_model_path
    trained = {"name": "trained", "preset": best}
    start = trained | {"name": "untrained", "refiner": "torchfasura.learned.NeuralRefiner"}
    setup = Setup(scheme="small")
    print(compare([start, trained], USERS, EBN0_DB, FRAMES, ANTENNAS, False, setup=setup))
    print(
        f"Compare it: torchfasura compare paper {best} --scheme small --users {USERS} "
        f"--antennas {ANTENNAS} --start-db {EBN0_DB} --precision-db 0.3"
    )


if __name__ == "__main__":
    raise SystemExit(exit_status(demo))
