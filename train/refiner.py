"""Train a refiner: python train/refiner.py fit --config configs/train/neural-refiner.yaml

To change the loss, subclass `RefinerTraining` here and override `losses`.
"""

from torchfasura.cli import exit_status
from torchfasura.training import RefinerTraining, run

if __name__ == "__main__":
    raise SystemExit(exit_status(lambda: run(RefinerTraining)))
