"""Training a bad codebook and a random one for `paper`: python -m scripts.learned_codebook"""

import time

import torch
from lightning import Trainer

from torchfasura import Codebook, Receiver, Scheme
from torchfasura.core.tensors import energy
from torchfasura.experiments import Setup, compare
from torchfasura.learned import LearnedCodebook
from torchfasura.training import Condition, ReceiverTraining, SimulatedFrames

USERS = 20
ANTENNAS = 8
EBN0_DB = -3.0
FRAMES = 400
STEPS = 400
BATCH = 8
LEARNING_RATE = 0.1
SHARED = 0.8  # The share of each bad pilot's energy that is in a part common to all pilots.


def with_correlated_pilots(codebook: Codebook) -> Codebook:
    """Return a deliberately bad copy of a codebook, whose pilots all share a common part."""
    scheme = codebook.scheme
    indices = torch.arange(codebook.scheme.indices)
    pilots = codebook.pilots(indices)
    pilots = (1 - SHARED) ** 0.5 * pilots + SHARED**0.5 * pilots[0].roll(1)
    pilots *= (scheme.pilot_energy / energy(pilots)).sqrt().unsqueeze(-1)
    tables = codebook.frozen_values(indices), codebook.interleavers(indices)
    return Codebook.from_arrays(
        scheme, pilots, codebook.sequences, *tables, spreading_choices=codebook.choices(indices)
    )


def train_codebook(start: Codebook, learn: list[str]) -> Codebook:
    """Train the parts of the codebook `start` that `learn` names, through the paper's receiver."""
    codebook = LearnedCodebook(start, learn)
    began = time.perf_counter()
    data = SimulatedFrames([Condition(USERS, EBN0_DB, ANTENNAS)], batch_size=BATCH)
    trainer = Trainer(
        accelerator="cpu",
        max_steps=STEPS,
        limit_val_batches=0,
        logger=False,
        enable_checkpointing=False,
    )
    trainer.fit(ReceiverTraining(Receiver(codebook), LEARNING_RATE, rounds=1), data)
    print(f"{time.perf_counter() - began:.0f} s, pilot_boost {codebook.scheme.pilot_boost:.2f}")
    return codebook


def main() -> None:
    random = Codebook(Scheme.small())
    bad = with_correlated_pilots(random)
    codebooks = {
        "random": random,
        "correlated": bad,
        "correlated, pilots trained": train_codebook(bad, ["pilots"]),
        "random, all trained": train_codebook(random, ["pilots", "spreading", "energy_split"]),
    }
    receivers = [{"name": name, "preset": Receiver(book)} for name, book in codebooks.items()]
    setup = Setup(seed=1, batch_size=25, output="results/training/codebook.jsonl")
    print(compare(receivers, USERS, EBN0_DB, FRAMES, ANTENNAS, False, setup=setup))


if __name__ == "__main__":
    main()
