"""Train a small neural refiner, and compare it with the untrained one on new frames."""

from pathlib import Path
from typing import Any

from torchfasura.cli import exit_status
from torchfasura.experiments import Setup, compare
from torchfasura.training import RefinerTraining, run

CONFIG = Path(__file__).parents[1] / "configs" / "train" / "demo.yaml"
# These set the simulation in which the two refiners are compared.
USERS = 40
EBN0_DB = -5.8
ANTENNAS = 16
FRAMES = 120


def demo() -> None:
    """Train from `CONFIG`, and print the error rates with the best and the untrained weights."""
    trainer: Any = run(RefinerTraining, ["fit", "--config", str(CONFIG)]).trainer
    best_checkpoint = trainer.checkpoint_callback.best_model_path
    trained = {"name": "trained", "preset": best_checkpoint}
    untrained = trained | {"name": "untrained", "refiner": "torchfasura.learned.NeuralRefiner"}
    setup = Setup(scheme="small")
    print(compare([untrained, trained], USERS, EBN0_DB, FRAMES, ANTENNAS, False, setup=setup))
    print(
        f"Compare it: torchfasura compare paper {best_checkpoint} --scheme small --users {USERS} "
        f"--antennas {ANTENNAS} --start-db {EBN0_DB} --precision-db 0.3"
    )


if __name__ == "__main__":
    raise SystemExit(exit_status(demo))
