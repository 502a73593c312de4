"""Decoding a recording that the library need not have simulated."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice, zip_longest
from typing import Any

import torch
from torch import Tensor

from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.limits import MAX_BATCH
from torchfasura.core.tensors import in_precision_of, power
from torchfasura.files import Recording, as_hex
from torchfasura.learned.tracking.ramps import SHAPE, Tracks
from torchfasura.radio.demodulation import Capture, Place, as_capture
from torchfasura.radio.diagnostics.interference import impostors
from torchfasura.radio.diagnostics.residual_check import shortfall
from torchfasura.radio.tones import Tone
from torchfasura.receiver import Decoded, Receiver
from torchfasura.receiver.memory import OomBatchSplitter, batch_size_for
from torchfasura.scheme import ResourceGrid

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
        place: Where the frame lies, and the offsets that its users share. `offsets` includes them.
        unexplained: Of the frame's power beyond the noise, the share that its messages leave. It
            errs low, and is 0 if the rest could be noise.
        tones: The narrow peaks in its spectrum. The steady ones were taken out.
        complaint: What shows that messages may be missing, as a phrase. Empty if nothing does.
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
    place: Place | None = None
    unexplained: float = 0.0
    tones: tuple[Tone, ...] = ()
    complaint: str = ""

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
    """Decode frame by frame, at any overall scale, and without DC offsets and steady tones.

    Args:
        receiver: A receiver with the codebook that the devices used.
        recording: From `acquire`. One straight from `torchfasura.files.open_recording` is read
            as frames that follow each other.
        users: The users in each frame. Estimated if left out.
        noise_variance: Of one complex sample, in the file's units. Estimated if left out.
        conjugate: Conjugate the samples first, for a recorder with the other sign of Q.
        batch_size: Frames decoded together. By default 1 on the CPU, and what fits on CUDA.

    Yields:
        A `DecodedFrame` for each frame, in order. The recording must stay open meanwhile.
    """
    if batch_size is not None:
        check_integer("batch_size", batch_size, 1, MAX_BATCH)
    capture = as_capture(recording, conjugate)
    frames, codebook = enumerate(capture.frames()), receiver.codebook
    if capture.grid is not None and isinstance(receiver.canceller, Tracks):
        _check_same_grid(capture, receiver.canceller.ramps.grid)
    halving = OomBatchSplitter()
    for first in frames:
        load = codebook.scheme.pilot_length if users is None else users  # a crowded frame's
        size = batch_size or batch_size_for(
            codebook.scheme, load, capture.size("a"), codebook.device
        )
        batch = dict([first, *islice(frames, size - 1)])
        for number, (_, samples, _) in batch.items():
            if not samples.isfinite().all():
                raise InputError(f"frame {number} holds NaN or infinity")
        yield from halving.run(
            lambda some: _decode_batch(receiver, dict(some), users, noise_variance),
            [*batch.items()],
        )


def _check_same_grid(capture: Capture, tracked: ResourceGrid) -> None:
    """The receiver's grid says where each sample lies, and turns cycles into seconds and hertz."""
    grid = capture.grid
    assert grid is not None
    if grid.subcarriers != tracked.subcarriers or grid.spacing_hz != tracked.spacing_hz:
        raise InputError(f"the receiver tracks {tracked}, but the capture has {grid}: give it that")


@torch.no_grad()
def _decode_batch(
    receiver: Receiver,
    batch: dict[int, tuple[Place, Tensor, list[Tone]]],
    users: int | None,
    noise_variance: float | None,
) -> list[DecodedFrame]:
    signals, powers = zip(*(normalised(y, receiver) for _, y, _ in batch.values()), strict=True)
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
    for row, (number, (place, _, tones)) in enumerate(batch.items()):
        counted, noise = int(decoded.users[row]), float(decoded.noise_variance[row] * units[row])
        level, kept = None if told is None else float(told[row]), decoded.valid[row].nonzero()[:, 0]
        sent = _signals(receiver, decoded.messages[row, kept], decoded.offsets[row, kept]).to(y)
        left, complaint = shortfall(receiver.codebook, y[row], sent, counted, bool(users), level)
        if (is_false := impostors(y[row], sent, decoded.messages.shape[-1])).any():
            kept, sent = kept[~is_false], sent[~is_false.to(sent.device)]
            left, _ = shortfall(receiver.codebook, y[row], sent, counted, bool(users), level)
            complaint = (
                f"gave {len(kept)} messages, with {int(is_false.sum())} more withheld since "
                "interference could make them"
            )
        messages, snr_db, rounds, confidence = (each[row, kept] for each in fields)
        cycles = decoded.offsets[row, kept]
        offsets = _offsets(receiver, cycles, place)
        by_point = None
        if decoded.point_snr_db.shape[-1] > 1:
            by_point = decoded.point_snr_db[row, kept]
        heard = messages, snr_db, rounds, counted, noise, confidence, offsets, by_point
        frames.append(DecodedFrame(number, *heard, place, left, tuple(tones), complaint))
    return frames


def _signals(receiver: Receiver, messages: Tensor, cycles: Tensor) -> Tensor:
    device = receiver.codebook.device
    if not len(messages):
        return torch.zeros(0, receiver.codebook.scheme.channel_uses, device=device)
    signals = receiver.codebook.transmit(messages.to(device))
    if isinstance(receiver.canceller, Tracks):
        shapes = torch.nn.functional.pad(cycles, (0, SHAPE - 2)).to(device)
        signals = signals * receiver.canceller.ramps(shapes)
    return signals


def _offsets(receiver: Receiver, cycles: Tensor, place: Place) -> Tensor | None:
    if not isinstance(receiver.canceller, Tracks):
        return None
    grid = receiver.canceller.ramps.grid
    own = cycles.view(len(cycles), 2) / torch.tensor([grid.bandwidth_hz, grid.duration_s])
    return own + torch.tensor([place.timing_s, place.carrier_hz])


def normalised(samples: Tensor, receiver: Receiver) -> tuple[Tensor, float]:
    """complex64 at unit power and with no DC, beside the receiver, and the power that it had."""
    mean = samples.mean(0)
    if (len(samples) * power(mean) > DC_EVIDENT * power(samples - mean).mean(0)).any():
        samples = samples - mean  # a radio's DC offset, or the middle of unsigned samples
    unit = float(power(samples).mean()) or 1.0
    return (samples / unit**0.5).to(receiver.codebook.device, torch.complex64), unit
