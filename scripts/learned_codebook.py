"""Training a bad codebook and a random one for `paper`: python -m scripts.learned_codebook"""

import time

import torch
from lightning import Trainer

from torchfasura import Codebook, Receiver, Scheme
from torchfasura.core.tensors import energy
from torchfasura.experiments import Setup, compare
from torchfasura.learned import LearnedCodebook
from torchfasura.training import Condition, ReceiverTraining, SimulatedFrames

USERS, ANTENNAS, EBN0_DB, FRAMES = 20, 8, -3.0, 400
STEPS, BATCH, LEARNING_RATE = 400, 8, 0.1
SHARED = 0.8  # of each bad pilot's energy, in a part that all have


def with_correlated_pilots(codebook: Codebook) -> Codebook:
    scheme, every = codebook.scheme, torch.arange(codebook.scheme.indices)
    pilots = codebook.pilots(every)
    pilots = (1 - SHARED) ** 0.5 * pilots + SHARED**0.5 * pilots[0].roll(1)
    pilots *= (scheme.pilot_energy / energy(pilots)).sqrt().unsqueeze(-1)
    tables = codebook.frozen_values(every), codebook.interleavers(every)
    return Codebook.from_arrays(
        scheme, pilots, codebook.sequences, *tables, spreading_choices=codebook.choices(every)
    )


def trained(start: Codebook, learn: list[str]) -> Codebook:
    codebook, began = LearnedCodebook(start, learn), time.perf_counter()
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
        "correlated, pilots trained": trained(bad, ["pilots"]),
        "random, all trained": trained(random, ["pilots", "spreading", "energy_split"]),
    }
    receivers = [{"name": name, "preset": Receiver(book)} for name, book in codebooks.items()]
    setup = Setup(seed=1, batch_size=25, output="results/training/codebook.jsonl")
    print(compare(receivers, USERS, EBN0_DB, FRAMES, ANTENNAS, False, setup=setup))


if __name__ == "__main__":
    main()
