"""What unequal gains and faulty antennas cost: python -m scripts.uneven_arrays"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Generator, Tensor

from torchfasura.channel import AntennaGains, Effect
from torchfasura.experiments import Setup, Sweep, sweep

PRESETS = ["best", "robust", "tracking"]
USERS = 100
FRAMES = 16
FAULTY = 10


class Silent(Effect):
    """The first antennas give zeros. A receiver then decodes as it would without them."""

    def on_received(self, received: Tensor, generator: Generator | None) -> Tensor:
        return torch.cat([0 * received[..., :FAULTY], received[..., FAULTY:]], -1)


class Swapped(Effect):
    """The first antennas have I and Q swapped."""

    def on_received(self, received: Tensor, generator: Generator | None) -> Tensor:
        return torch.cat([1j * received[..., :FAULTY].conj(), received[..., FAULTY:]], -1)


class HalfDown(Effect):
    """Every second antenna is 20 dB down, noise included."""

    def on_received(self, received: Tensor, generator: Generator | None) -> Tensor:
        return received * 0.1 ** (torch.arange(received.shape[-1], device=received.device) % 2)


# The receivers, the Eb/N0, the effects, and whether the receivers are blind.
RUNS: dict[str, tuple[list[str], float, list[Effect], bool]] = {
    "even": (PRESETS, -13.2, [], False),
    "uneven": (PRESETS, -13.2, [AntennaGains(20)], False),
    "even-blind": (PRESETS, -13.2, [], True),
    "uneven-blind": (PRESETS, -13.2, [AntennaGains(20)], True),
    "weaker": (["best"], -13.3, [], False),
    "silent": (["best"], -12.5, [Silent()], False),
    "swapped": (["best"], -12.5, [Swapped()], False),
}
FALSE_MESSAGE_RUNS = {"false-messages-half": HalfDown(), "false-messages-spread": AntennaGains(20)}
SMALL: dict[str, dict[str, Any]] = {"tracking": {"grid": {"subcarriers": 16, "symbols": 20}}}


def run_sweeps() -> Iterator[Sweep]:
    """Yield the results of `RUNS`, and then of small blind frames for counting false messages."""
    for name, (presets, ebn0_db, effects, blind) in RUNS.items():
        setup = Setup(channel=effects, blind=blind, seed=1, output=f"results/arrays/{name}.jsonl")
        yield sweep(presets, USERS, ebn0_db=ebn0_db, frames=FRAMES, setup=setup)
    receivers = [{"name": name, "preset": name} | SMALL.get(name, {}) for name in PRESETS]
    for seed, (name, effect) in enumerate(FALSE_MESSAGE_RUNS.items(), 2):
        output = f"results/arrays/{name}.jsonl"
        setup = Setup(
            "small", channel=[effect], blind=True, seed=seed, batch_size=25, output=output
        )
        yield sweep(receivers, 10, 8, 4.0, frames=375, setup=setup)


def main() -> None:
    for result in run_sweeps():
        print(result)
        if result.interrupted:
            raise SystemExit("Interrupted. The same command resumes.")


if __name__ == "__main__":
    main()
