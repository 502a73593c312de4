"""Decoding a recording that the library need not have simulated."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice, zip_longest
from typing import Any

import torch
from torch import Tensor

from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.limits import MAX_BATCH
from torchfasura.core.tensors import in_precision_of, power
from torchfasura.files import Recording, as_hex
from torchfasura.learned.tracking.ramps import Tracks
from torchfasura.radio.demodulation import Demodulated
from torchfasura.receiver import Decoded, Receiver
from torchfasura.receiver.memory import batch_size_for

DC_EVIDENT = 20  # a mean's energy over what chance gives it, once in e^20 antennas


@dataclass(frozen=True)
class DecodedFrame:
    """The D messages that one frame of a recording held. The tensors are on the CPU.

    Attributes:
        frame: The frame's number in the recording, from 0.
        messages: uint8 `[D, B]`.
        snr_db: Real `[D]`: each user's power over the noise in dB, per sample and antenna.
        rounds: int64 `[D]`: the round that decoded each message, from 1.
        users: The number of users that the receiver was told, or else its estimate.
        noise_variance: Of one complex sample, in the file's units. Told, or else estimated.
        confidence: Real `[D]`: the estimated probability that each message was sent.
        offsets: Real `[D, 2]`: how late each user is in seconds, and how high its carrier is in
            hertz. None unless the receiver tracks them.
        point_snr_db: Real `[D, points]`: each user's SNR at each access point. None unless the
            receiver knows of several.
    """

    frame: int
    messages: Tensor
    snr_db: Tensor
    rounds: Tensor
    users: int
    noise_variance: float
    confidence: Tensor = field(default_factory=Tensor)
    offsets: Tensor | None = None
    point_snr_db: Tensor | None = None

    def rows(self) -> list[dict[str, Any]]:
        """A dict of plain, rounded values for each message, ready for JSON or CSV.

        The keys are `frame`, `message` (in hex), `snr_db`, `round` and `confidence`. Tracked
        offsets add `timing_us` in microseconds and `carrier_hz` in hertz, and access points add
        the list `point_snr_db`.
        """
        numbers = (values.tolist() for values in (self.snr_db, self.rounds, self.confidence))
        rows = [
            {
                "frame": self.frame,
                "message": as_hex(bits),
                "snr_db": round(snr, 2),
                "round": number,
                "confidence": confidence and round(confidence, 4),
            }
            for bits, snr, number, confidence in zip_longest(self.messages, *numbers)
        ]
        if self.offsets is not None:
            for row, (seconds, hertz) in zip(rows, self.offsets.tolist(), strict=True):
                row |= {"timing_us": round(1e6 * seconds, 3), "carrier_hz": round(hertz, 1)}
        if self.point_snr_db is not None:
            for row, levels in zip(rows, self.point_snr_db.tolist(), strict=True):
                row["point_snr_db"] = [round(level, 1) for level in levels]
        return rows


def decode_recording(
    receiver: Receiver,
    recording: Recording,
    users: int | None = None,
    noise_variance: float | None = None,
    conjugate: bool = False,
    batch_size: int | None = None,
) -> Iterator[DecodedFrame]:
    """Decode frame by frame, at any overall scale and with any DC offset on each antenna.

    Args:
        receiver: A receiver with the codebook that the devices used.
        recording: From `torchfasura.files.open_recording`, or a `Demodulated` one.
        users: The users in each frame. Estimated if left out.
        noise_variance: Of one complex sample, in the file's units. Estimated if left out.
        conjugate: Conjugate the samples first, for a recorder with the other sign of Q.
        batch_size: Frames decoded together. By default 1 on the CPU, and what fits on CUDA.

    Yields:
        A `DecodedFrame` for each frame, in order. The recording must stay open meanwhile.
    """
    if batch_size is not None:
        check_integer("batch_size", batch_size, 1, MAX_BATCH)
    frames, codebook = enumerate(frames_of(recording, conjugate)), receiver.codebook
    for first in frames:
        load = codebook.scheme.pilot_length if users is None else users  # a crowded frame's
        size = batch_size or batch_size_for(
            codebook.scheme, load, first[1].shape[-1], codebook.device
        )
        batch = dict([first, *islice(frames, size - 1)])
        for number, samples in batch.items():
            if not samples.isfinite().all():
                raise InputError(f"frame {number} holds NaN or infinity")
        yield from _decode_batch(receiver, batch, users, noise_variance)


def frames_of(recording: Recording, conjugate: bool) -> Iterator[Tensor]:
    """Each frame `[n, M]`, with the other sign of Q undone if `conjugate`."""
    # Conjugation also mirrors the spectrum, so it must come before any demodulation.
    if isinstance(recording, Demodulated):
        return iter(replace(recording, conjugate=conjugate))
    return (samples.conj_physical() if conjugate else samples for samples in recording)


@torch.no_grad()
def _decode_batch(
    receiver: Receiver, batch: dict[int, Tensor], users: int | None, noise_variance: float | None
) -> list[DecodedFrame]:
    signals, powers = zip(*(normalised(each, receiver) for each in batch.values()), strict=True)
    y, units, told = torch.stack(signals), torch.tensor(powers, dtype=torch.float64), None
    if noise_variance is not None:
        # A receiver that is told the noise expects channels of unit gain.
        gains = receiver.user_counter(receiver.codebook, y).gain
        y, units = y / gains.sqrt().view(-1, 1, 1), units * gains.cpu()
        told = noise_variance / units
    decoded = Decoded(
        *(
            values.cpu()
            for values in vars(receiver(in_precision_of(receiver, y), told, users)).values()
        )
    )
    fields, frames = (decoded.messages, decoded.snr_db, decoded.rounds, decoded.confidence), []
    for row, number in enumerate(batch):
        messages, snr_db, rounds, confidence = (each[row, decoded.valid[row]] for each in fields)
        counted, noise = int(decoded.users[row]), float(decoded.noise_variance[row] * units[row])
        offsets = _offsets(receiver, decoded.offsets[row, decoded.valid[row]])
        by_point = None
        if decoded.point_snr_db.shape[-1] > 1:
            by_point = decoded.point_snr_db[row, decoded.valid[row]]
        frames.append(
            DecodedFrame(
                number, messages, snr_db, rounds, counted, noise, confidence, offsets, by_point
            )
        )
    return frames


def _offsets(receiver: Receiver, cycles: Tensor) -> Tensor | None:
    if not isinstance(receiver.canceller, Tracks):
        return None
    grid = receiver.canceller.ramps.grid
    return cycles.view(len(cycles), 2) / torch.tensor([grid.bandwidth_hz, grid.duration_s])


def normalised(samples: Tensor, receiver: Receiver) -> tuple[Tensor, float]:
    """complex64 at unit power and with no DC, beside the receiver, and the power that it had."""
    mean = samples.mean(0)
    if (len(samples) * power(mean) > DC_EVIDENT * power(samples - mean).mean(0)).any():
        samples = samples - mean  # a radio's DC offset, or the middle of unsigned samples
    unit = float(power(samples).mean()) or 1.0
    return (samples / unit**0.5).to(receiver.codebook.device, torch.complex64), unit
