"""A trained front end for 1-bit ADCs, against `best`: python -m scripts.dequantiser"""

from dataclasses import replace
from typing import Any

import torch
from lightning import Trainer
from torch import nn

from torchfasura import Codebook, Receiver, Scheme
from torchfasura.channel import Adc
from torchfasura.experiments import Setup, compare
from torchfasura.stages import Samples
from torchfasura.training import Condition, ReceiverTraining, SimulatedFrames

ADC: Any = Adc(bits=1)
USERS = 100
EBN0_DB = -10.4
STEPS = 60


# A front end with a learned gain, which adds the ADC's distortion to the noise variance.
class Dequantiser(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.log_gain = nn.Parameter(torch.tensor(0.0))
        self.distortion = nn.Parameter(torch.tensor(-3.0))

    def forward(self, samples: Samples) -> Samples:
        received, noise = samples.received * self.log_gain.exp(), samples.noise_variance
        if noise is not None:  # The receiver is told of the thermal noise alone.
            noise = noise + self.distortion.sigmoid() * received.abs().square().mean((-2, -1))
        return replace(samples, received=received, noise_variance=noise)


def main() -> None:
    """Train the front end, and compare `best` without it, with it untrained and with it trained."""
    codebook = Codebook(Scheme.paper(USERS))
    untrained = Receiver.preset("best", codebook, front_end=Dequantiser())
    trained = Receiver.preset("best", codebook).requires_grad_(False)
    trained.front_end = dequantiser = Dequantiser()
    data = SimulatedFrames([Condition(USERS, EBN0_DB, channel=[ADC])])
    trainer = Trainer(
        accelerator="cpu",
        max_steps=STEPS,
        limit_val_batches=0,
        logger=False,
        enable_checkpointing=False,
    )
    trainer.fit(ReceiverTraining(trained, learning_rate=0.1, rounds=2), data)
    print(dict(dequantiser.state_dict()))
    variants = {"untrained": untrained, "trained": trained}
    receivers: list[Any] = [
        "best",
        *({"name": name, "preset": receiver} for name, receiver in variants.items()),
    ]
    setup = Setup(channel=[ADC], seed=1, output="results/training/dequantiser.jsonl")
    print(compare(receivers, USERS, EBN0_DB, frames=24, setup=setup))


if __name__ == "__main__":
    main()
