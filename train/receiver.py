"""Train a receiver: python train/receiver.py fit --config configs/train/fine-tune.yaml"""

from torchfasura.cli import exit_status
from torchfasura.training import ConfiguredTraining, run

if __name__ == "__main__":
    raise SystemExit(exit_status(lambda: run(ConfiguredTraining)))
