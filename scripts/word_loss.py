"""The tutorial's refiner, trained with and without the loss `words`: python -m scripts.word_loss

Each finished training and each decoded frame is kept, so the script can be stopped and resumed.
Delete results/training/word-loss* to train again.
"""

import json
from typing import Any

import torch
from lightning import Trainer
from torch import Tensor, nn

from scripts.result_files import ROOT
from torchfasura import Codebook, Receiver, Scheme
from torchfasura.experiments import Setup, compare
from torchfasura.files.text import write_text
from torchfasura.scheme import symbols_of
from torchfasura.stages import Candidates, Channels, Refined, Round, lmmse_channels
from torchfasura.training import Condition, ReceiverTraining, SimulatedFrames

FOLDER = ROOT / "results" / "training"
SCHEME = Scheme.paper()
USERS = 100
EBN0_DB = -12.8
STEPS = 60
LEARNING_RATE = 0.05
FRAMES = 100


# The refiner of docs/tutorial.md.
class SoftNopice(nn.Module):
    def __init__(self, passes: int = 3, width: int = 8) -> None:
        super().__init__()
        self.passes, self.width = passes, width
        hidden = nn.Linear(1, width)
        output = nn.Linear(width, 1)
        nn.init.zeros_(output.weight)
        nn.init.zeros_(output.bias)
        self.trust = nn.Sequential(hidden, nn.Tanh(), output, nn.Tanh())
        self.gain = nn.Parameter(torch.ones(()))

    def forward(
        self,
        round: Round,
        candidates: Candidates,
        channels: Channels,
        llrs: Tensor,
        symbol_estimator: Any,
        decoder: Any,
    ) -> Refined:
        for _ in range(self.passes):
            bits = self.trust(llrs.unsqueeze(-1) / 4).squeeze(-1)
            signals = round.codebook.signals(candidates.indices, symbols_of(bits))
            channels = lmmse_channels(
                signals, candidates.valid, 1.0, round.residual, round.noise_variance
            )
            llrs = self.gain * symbol_estimator(round, candidates, channels)
        return Refined(candidates, channels, llrs)


def untrained_refiner() -> SoftNopice:
    """Return the refiner from which both trainings start."""
    torch.manual_seed(0)
    return SoftNopice()


def train_refiner(word_weight: float) -> SoftNopice:
    """Train the refiner as the tutorial does, with this weight on the loss `words`."""
    refiner = untrained_refiner()
    training = ReceiverTraining(
        Receiver(Codebook(SCHEME), refiner=refiner),
        learning_rate=LEARNING_RATE,
        rounds=1,
        loss_weights={"channels": 0, "words": word_weight},
    )
    trainer = Trainer(
        accelerator="cpu",
        max_steps=STEPS,
        gradient_clip_val=1.0,
        limit_val_batches=0,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    trainer.fit(training, SimulatedFrames([Condition(USERS, EBN0_DB)], frames_per_epoch=10))
    return refiner


def load_or_train_refiner(word_weight: float) -> SoftNopice:
    """Return the stored refiner for these settings. If there is none, train and store it first."""
    path = FOLDER / f"word-loss-weight-{word_weight:g}.json"
    settings = {"users": USERS, "ebn0_db": EBN0_DB, "steps": STEPS, "learning_rate": LEARNING_RATE}
    if not path.exists() or json.loads(path.read_text())["settings"] != settings:
        state = train_refiner(word_weight).state_dict()
        parameters = {name: values.tolist() for name, values in state.items()}
        record = json.dumps({"settings": settings, "parameters": parameters})
        write_text(path, record + "\n", overwrite=True)
    parameters = json.loads(path.read_text())["parameters"]
    refiner = untrained_refiner()
    refiner.load_state_dict({name: torch.tensor(values) for name, values in parameters.items()})
    return refiner


def main() -> None:
    """Compare the two trained refiners, the untrained one and `paper` on the same frames."""
    receivers: list[Any] = [
        {"name": "trained without words", "refiner": load_or_train_refiner(0)},
        {"name": "trained with words", "refiner": load_or_train_refiner(1)},
        {"name": "untrained", "refiner": untrained_refiner()},
        "paper",
    ]
    setup = Setup(SCHEME, seed=1, output="results/training/word-loss.jsonl")
    print(compare(receivers, USERS, EBN0_DB, FRAMES, thresholds=False, setup=setup))


if __name__ == "__main__":
    main()
