"""Decoding a recording that the library need not have simulated."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfasura.errors import InputError
from torchfasura.files.messages import as_hex
from torchfasura.files.recordings import Recording
from torchfasura.receiver import Receiver
from torchfasura.tensors import power

SHIFTS = 8  # samples tried either way when nothing decodes


@dataclass(frozen=True)
class Heard:
    """What one frame held. The tensors have a row for each message."""

    frame: int
    messages: Tensor
    snr_db: Tensor
    rounds: Tensor
    users: int
    noise_variance: float

    def rows(self) -> list[dict[str, Any]]:
        """Plain values for each message."""
        found = zip(self.messages, self.snr_db.tolist(), self.rounds.tolist(), strict=True)
        return [
            {"frame": self.frame, "message": as_hex(bits), "snr_db": round(snr, 2), "round": number}
            for bits, snr, number in found
        ]


def decode_recording(
    receiver: Receiver,
    recording: Recording,
    users: int | None = None,
    noise_variance: float | None = None,
    conjugate: bool = False,
) -> Iterator[Heard]:
    """Decode frame by frame, at any overall scale.

    Args:
        receiver: Any receiver.
        recording: From `torchfasura.files.recordings.open_recording`.
        users: The users in each frame. Estimated if left out.
        noise_variance: Of one complex sample, in the file's units. Estimated if left out.
        conjugate: Conjugate the samples first, for a recorder with the other sign of Q.
    """
    for number, samples in enumerate(recording):
        if not samples.isfinite().all():
            raise InputError(f"frame {number} holds NaN or infinity")
        y, unit = _normalised(samples.conj_physical() if conjugate else samples, receiver)
        told = None
        with torch.no_grad():
            if noise_variance is not None:
                # A receiver that is told the noise expects channels of unit gain.
                gain = float(receiver.census(receiver.codebook, y).gain)
                y, unit = y / gain**0.5, unit * gain
                told = noise_variance / unit
            decoded = receiver(y, told, users)
        messages, snr_db, rounds = (
            rows[decoded.valid].cpu() for rows in (decoded.messages, decoded.snr_db, decoded.rounds)
        )
        noise = float(decoded.noise_variance) * unit
        yield Heard(number, messages, snr_db, rounds, int(decoded.users), noise)


def explain_silence(receiver: Receiver, recording: Recording, conjugate: bool = False) -> str:
    """The likely causes when nothing decodes, from where the first frame's pilots are loudest."""
    samples = next(iter(recording))
    if not samples.any():
        return "the first frame is all zeros"
    y, _ = _normalised(samples.conj_physical() if conjugate else samples, receiver)
    flip = "leave out --conjugate" if conjugate else "pass --conjugate"
    trials = {"": y, f"the samples look conjugated: {flip}": y.conj_physical()}
    for shift in range(-min(SHIFTS, recording.offset), SHIFTS + 1):
        hint = f"the frame seems to start elsewhere: pass --offset {recording.offset + shift}"
        trials |= {hint: y.roll(-shift, 0)} if shift else {}
    loads = {hint: receiver.census(receiver.codebook, trial) for hint, trial in trials.items()}
    loudness = {hint: float(x.users * x.gain * x.occupied) for hint, x in loads.items()}
    likeliest = max(loudness, key=lambda hint: loudness[hint])
    with torch.no_grad():
        decoded = receiver(trials[likeliest])
    if likeliest and decoded.valid.sum() > decoded.users / 4:
        return likeliest
    heard = "pilots are there, but no data decodes" if loudness[""] else "no pilot stands out"
    return (
        f"{heard}. If the file holds signal, check the codebook (--scheme, --codebook-seed or "
        "--codebook; the paper's CRC is longer above 100 users), the start of the frame (--offset) "
        "and the sign of Q (--conjugate)"
    )


def _normalised(samples: Tensor, receiver: Receiver) -> tuple[Tensor, float]:
    """complex64 at unit power beside the receiver, and the power that it had."""
    unit = float(power(samples).mean()) or 1.0
    return (samples / unit**0.5).to(receiver.codebook.device, torch.complex64), unit
