"""What unequal gains and faulty antennas cost: python -m scripts.uneven_arrays"""

import torch
from torch import Generator, Tensor

from torchfasura.channel import AntennaGains, Effect
from torchfasura.experiments import Setup, sweep

PRESETS = ["best", "robust", "tracking"]
USERS, FRAMES, FAULTY = 100, 16, 10


class Silent(Effect):
    """The first antennas give zeros. A receiver then decodes as it would without them."""

    def on_received(self, received: Tensor, generator: Generator | None) -> Tensor:
        return torch.cat([0 * received[..., :FAULTY], received[..., FAULTY:]], -1)


class Swapped(Effect):
    """The first antennas have I and Q swapped."""

    def on_received(self, received: Tensor, generator: Generator | None) -> Tensor:
        return torch.cat([1j * received[..., :FAULTY].conj(), received[..., FAULTY:]], -1)


# The receivers, the Eb/N0, the effects, and whether they are blind.
RUNS: dict[str, tuple[list[str], float, list[Effect], bool]] = {
    "even": (PRESETS, -13.2, [], False),
    "uneven": (PRESETS, -13.2, [AntennaGains(20)], False),
    "even-blind": (PRESETS, -13.2, [], True),
    "uneven-blind": (PRESETS, -13.2, [AntennaGains(20)], True),
    "weaker": (["best"], -13.3, [], False),
    "silent": (["best"], -12.5, [Silent()], False),
    "swapped": (["best"], -12.5, [Swapped()], False),
}


def main() -> None:
    for name, (presets, level, effects, blind) in RUNS.items():
        setup = Setup(channel=effects, blind=blind, seed=1, output=f"results/arrays/{name}.jsonl")
        print(result := sweep(presets, USERS, ebn0_db=level, frames=FRAMES, setup=setup))
        if result.interrupted:
            raise SystemExit("Interrupted. The same command resumes.")


if __name__ == "__main__":
    main()
