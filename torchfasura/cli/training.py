"""The command that trains a stage."""

from collections.abc import Sequence

from torchfasura.core.errors import unknown

USAGE = "usage: torchfasura train {detector,refiner} fit --config FILE [LightningCLI options]"


def train(arguments: Sequence[str]) -> None:
    """`torchfasura train`."""
    slot, *rest = arguments or ["--help"]
    if slot in ("-h", "--help"):
        print(USAGE)
        return
    from torchfasura.training import DetectorTraining, RefinerTraining, run

    trainings = {training.slot: training for training in (DetectorTraining, RefinerTraining)}
    if slot not in trainings:
        raise unknown("slot to train", slot, trainings)
    run(trainings[slot], rest or ["--help"])
