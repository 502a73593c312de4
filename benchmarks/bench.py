"""The machine's own speed, in which every figure is given, and the frames to time."""

import time
from collections.abc import Callable
from functools import lru_cache
from statistics import median
from typing import NamedTuple

import torch

from torchfasura import Codebook, Decoded, RayleighChannel, Receiver, Scheme
from torchfasura.channel import CellFree, Offsets, Purpose, draw_frame, frame_generator
from torchfasura.core.checks import wait_for

PILOTS, LENGTH, ANTENNAS = 65536, 896, 50


class Case(NamedTuple):
    """A receiver in one condition."""

    preset: str
    users: int
    ebn0_db: float
    antennas: int = 50
    blind: bool = False
    index_bits: int = 16
    offsets: bool = False
    scheme: str = "paper"

    @property
    def is_cell_free(self) -> bool:
        """That scheme is measured on its own channel."""
        return self.scheme == "cell-free"

    def __str__(self) -> str:
        notes = ", blind" * self.blind + f", {self.scheme}" * (self.scheme != "paper")
        return f"{self.preset}{notes}, K={self.users}, {self.ebn0_db:g} dB"


HEADLINES = [
    Case("paper", 100, -12.3),
    Case("paper", 800, -8.5),
    Case("best", 100, -13.3),
    Case("best", 800, -12.1),
]
COUPLED = Case("best", 1600, -7.5, scheme="coupled")


class Bench:
    """A device, with the time of a dense scan on it and its rates of arithmetic and copying."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        pilots = torch.randn(PILOTS, LENGTH, dtype=torch.complex64, device=device)
        samples, copy = pilots[:LENGTH, :ANTENNAS].clone(), pilots.clone()
        self.scan = median(self.seconds(lambda: pilots @ samples) for _ in range(9))
        self.flop_rate = 8 * PILOTS * LENGTH * ANTENNAS / self.scan
        copying = median(self.seconds(lambda: copy.copy_(pilots)) for _ in range(5))
        self.byte_rate = 2 * pilots.nbytes / copying

    def seconds(self, action: Callable[[], object]) -> float:
        """The time of one call."""
        wait_for(self.device)
        started = time.perf_counter()
        action()
        wait_for(self.device)
        return time.perf_counter() - started

    def receiver(self, case: Case) -> Receiver:
        """The receiver of a case."""
        scheme = Scheme.named(case.scheme, case.users, index_bits=case.index_bits)
        return Receiver.preset(case.preset, _codebook(scheme).to(self.device))


def job(receiver: Receiver, case: Case, number: int, batch: int = 1) -> Callable[[], Decoded]:
    """A call that decodes a batch of frames, drawn beforehand."""
    channel = RayleighChannel(
        case.antennas, [Offsets()] * case.offsets + [CellFree()] * case.is_cell_free
    )
    generators = [frame_generator(Purpose.REPORT, 0, number + i) for i in range(batch)]
    made = [draw_frame(receiver.codebook, channel, case.users, case.ebn0_db, g) for g in generators]
    y = torch.stack([frame.received for frame in made])
    told = () if case.blind else (made[0].noise_variance, case.users)
    return lambda: receiver(y, *told)


_codebook = lru_cache(maxsize=2)(Codebook)
