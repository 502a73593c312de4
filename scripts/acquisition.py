"""What it costs to search for a frame, and to take out a tone: python -m scripts.acquisition"""

import math

import torch
from torch import Generator, Tensor, nn

from torchfasura import Codebook, Receiver, ResourceGrid, Scheme
from torchfasura.channel import Effect
from torchfasura.channel.rayleigh import uniform
from torchfasura.core.tensors import power
from torchfasura.experiments import Search, Setup, compare
from torchfasura.files import Recording
from torchfasura.radio import Capture, acquire, decode_recording
from torchfasura.scheme import Messages, System

GRID = ResourceGrid()
CAPTURED = 32000  # The samples in a capture.
START = 9001  # The frame's first sample.
CARRIER_HZ = -6350.0  # The carrier offset that all users share.
TONE_HZ = 47e3  # The frequency of the interfering tone.
MOST_LATE_S = 1.04e-6  # The largest timing offset of one user, early or late.
MOST_OFF_HZ = 70.0  # The largest carrier offset of one user, beyond the shared offset.
SECONDS = torch.arange(CAPTURED, dtype=torch.float64) / GRID.sample_rate


# The stored results hold a fingerprint of `turn` and of the three classes. After any edit to them,
# those results no longer count as theirs.
def turn(cycles: Tensor) -> Tensor:
    return torch.exp(2j * math.pi * cycles).to(torch.complex64)


class Air(Effect):
    """Each user's OFDM waveform in a long capture, with its own offsets and the shared ones."""

    def on_signals(self, signals: Tensor, generator: Generator | None) -> Tensor:
        waveforms = GRID.modulate(signals[..., : len(GRID.cells)])
        waveforms = nn.functional.pad(waveforms, (START, CAPTURED - START - GRID.waveform_length))
        late, off = 2 * uniform((2, len(signals), 1), signals, generator) - 1
        delay = turn(-torch.fft.fftfreq(CAPTURED, 1 / GRID.sample_rate) * late * MOST_LATE_S)
        delayed = torch.fft.ifft(torch.fft.fft(waveforms) * delay)
        return delayed * turn((CARRIER_HZ + off * MOST_OFF_HZ) * SECONDS)


class Searching(System):
    """What `torchfasura decode` does with no flag. It can add a tone to the capture first."""

    def __init__(self, tone: bool = False) -> None:
        super().__init__(100, CAPTURED)
        self.receiver, self.tone = Receiver.preset("tracking", Codebook(Scheme.paper())), tone

    def transmit(self, messages: Tensor) -> Tensor:
        signals = self.receiver.codebook.transmit(messages)
        return nn.functional.pad(signals, (0, CAPTURED - signals.shape[-1]))

    def frames_in(self, samples: Tensor) -> Capture:
        return acquire(self.receiver.codebook, samples, GRID)

    def forward(self, y: Tensor, noise_variance: float, users: Tensor) -> Messages:
        (samples,) = y
        if self.tone:
            phases = torch.arange(samples.shape[-1]) ** 2 / 7
            samples = samples + power(samples).mean().sqrt() * turn(
                TONE_HZ * SECONDS[:, None] + phases
            )
        frames = decode_recording(self.receiver, self.frames_in(samples))
        messages = torch.cat([torch.zeros(0, 100).byte(), *(frame.messages for frame in frames)])
        return Messages(messages[None], torch.ones(1, len(messages), dtype=torch.bool))


class GenieTold(Searching):
    """The same receiver, told the start and the carrier."""

    def frames_in(self, samples: Tensor) -> Capture:
        frame = Recording.of(samples[START : START + GRID.waveform_length], GRID.waveform_length)
        return Capture(**vars(frame), grid=GRID, carrier_hz=CARRIER_HZ)


def main() -> None:
    """Compare the told and the searching receiver, at 100 users and at 10."""
    systems = {"told": GenieTold(), "searching": Searching(), "with a tone": Searching(tone=True)}
    receivers = [{"name": name, "system": system} for name, system in systems.items()]
    for name, users, ebn0_db in (("hundred", 100, -13.0), ("ten", 10, -7.3)):
        output = f"results/acquisition/{name}.jsonl"
        setup = Setup(channel=[Air()], seed=1, batch_size=1, output=output)
        search = Search(start_db=ebn0_db, precision_db=0.3, least_frames=16, most_frames=16)
        result = compare(
            receivers, users, ebn0_db, 16 if users > 10 else 30, None, users > 10, search, setup
        )
        print(result)
        if result.interrupted:
            raise SystemExit("Interrupted. The same command resumes.")


if __name__ == "__main__":
    main()
