"""The command that trains stages."""

from collections.abc import Sequence
from typing import Any

from torchfasura.core.errors import unknown_name_error

USAGE = (
    "usage: torchfasura train {receiver,detector,refiner} fit --config FILE [LightningCLI options]"
)


def train(arguments: Sequence[str]) -> None:
    """Run `torchfasura train`. The first argument names what to train. Lightning gets the rest."""
    slot, *rest = arguments or ["--help"]
    if slot in ("-h", "--help"):
        print(USAGE)
        return
    from torchfasura.training import ConfiguredTraining, DetectorTraining, RefinerTraining, run

    trainings: dict[str, Any] = {
        "receiver": ConfiguredTraining,
        "detector": DetectorTraining,
        "refiner": RefinerTraining,
    }
    if slot not in trainings:
        raise unknown_name_error("slot to train", slot, trainings)
    run(trainings[slot], rest or ["--help"])
