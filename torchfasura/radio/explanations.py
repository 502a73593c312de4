"""Why a recording did not decode."""

import torch

from torchfasura.files import Recording
from torchfasura.radio.decoding import frames_of, normalised
from torchfasura.radio.demodulation import Demodulated
from torchfasura.receiver import Receiver

SHIFTS = 8  # samples tried either way when nothing decodes


def explain_silence(receiver: Receiver, recording: Recording, conjugate: bool = False) -> str:
    """Say, in a sentence or two for the user, why a recording may have decoded to nothing.

    It tries the first frame as it is, conjugated and, unless it is OFDM, shifted by up to 8
    samples. It suggests a change if the pilots are strongest with it and the frame then decodes.
    Otherwise it lists what to check. The text names the flags of `torchfasura decode`.

    Args:
        receiver: The receiver that found nothing.
        recording: An open recording with at least one frame.
        conjugate: Whether that attempt conjugated the samples.
    """
    samples = next(frames_of(recording, conjugate))
    if not samples.any():
        return "the first frame is all zeros"
    y, _ = normalised(samples, receiver)
    flip = "leave out --conjugate" if conjugate else "pass --conjugate"
    other, _ = normalised(next(frames_of(recording, not conjugate)), receiver)
    trials = {"": y, f"the samples look conjugated: {flip}": other}
    is_ofdm = isinstance(recording, Demodulated)  # whose frames are not in the order of time
    for shift in () if is_ofdm else range(-min(SHIFTS, recording.offset), SHIFTS + 1):
        hint = f"the frame seems to start elsewhere: pass --offset {recording.offset + shift}"
        trials |= {hint: y.roll(-shift, 0)} if shift else {}
    loads = {
        hint: receiver.user_counter(receiver.codebook, trial) for hint, trial in trials.items()
    }
    loudness = {hint: float(x.users * x.gain * x.occupied) for hint, x in loads.items()}
    likeliest = max(loudness, key=lambda hint: loudness[hint])
    with torch.no_grad():
        decoded = receiver(trials[likeliest])
    if likeliest and decoded.valid.sum() > decoded.users / 4:
        return likeliest
    if loudness[""]:
        return (
            "the pilots are there, but their data does not decode. Unless the signal is too weak, "
            "check the codebook (--scheme or --codebook): its CRC polynomial "
            f"({receiver.codebook.code.crc.polynomial:#x}), the order of its information set, its "
            "frozen values, interleavers and spreading"
        )
    return (
        "no pilot stands out. If the file holds signal, check the codebook (--scheme, "
        "--codebook-seed or --codebook), how the file is read (--axes, --datatype, --antennas), "
        "the start of the frame (--offset), the sign of Q (--conjugate) and, for time-domain OFDM, "
        "--ofdm, --grid and --offset-cycles. With more users than pilot samples, give --users"
    )
