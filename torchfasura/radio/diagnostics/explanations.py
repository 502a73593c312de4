"""Why a frame did not decode, or not all of it."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from torchfasura.core.tensors import energy, power
from torchfasura.files import Recording
from torchfasura.learned.tracking.ramps import Ramps, Tracks
from torchfasura.radio.acquisition.pilot_detection import sight
from torchfasura.radio.acquisition.search import search
from torchfasura.radio.decoding import DecodedFrame, decode_recording
from torchfasura.radio.demodulation import Capture, Place, as_capture
from torchfasura.radio.diagnostics.dropouts import slip_in
from torchfasura.radio.diagnostics.format_hypotheses import remedies
from torchfasura.radio.diagnostics.residual_check import FAR_FEWER
from torchfasura.radio.tones import without_tones
from torchfasura.receiver import Receiver

SCANS = 32  # for each remedy
CLEARER = 1.1  # times the pilots' strength, before a remedy is worth decoding
SIMPLER = 0.995  # on each later remedy, so that the first of equals is named
DECODED = 2  # remedies, from the strongest pilots down
IMPULSE = 30.0  # times the mean power of a sample
LOUD = 5.0  # times the median subcarrier's power


def explain(
    receiver: Receiver,
    recording: Recording,
    place: Place | None = None,
    users: int | None = None,
    noise_variance: float | None = None,
) -> str:
    """Say, in a sentence or two for the user, why messages may be missing from a frame.

    It tries another start, carrier, prefix, DC subcarrier, band and sign of Q, and suggests one
    only if more of the frame then decodes. Failing that, it looks for a tone and for dropped
    samples. Last, it lists what to check. The text names the flags of `torchfasura decode`.

    Args:
        receiver: The one that was used.
        recording: What it decoded, still open.
        place: Of the frame, or one of the capture's `unmatched`. By default the first.
        users: As `decode_recording` was told.
        noise_variance: Likewise.
    """
    capture = as_capture(recording)
    place = place or (*capture.places, *capture.unmatched, *capture.back_to_back())[0]
    excerpt, origin = _around(capture, place)
    here = place._replace(start=place.start - origin, row=0)
    as_read = replace(excerpt, found=(here,))
    if not (frame := next(iter(as_read))).any():
        return "the frame is all zeros"
    if cure := _cure(receiver, as_read, users, noise_variance):
        advice, cured = cure
        moved = _moved(capture, place, cured._replace(start=cured.start + origin))
        if advice or moved:
            return ". Also, ".join(filter(None, (advice, moved)))
    samples = power(excerpt.samples(0, here.start, here.start + capture.length)).sum(-1)
    if samples.max() > IMPULSE * samples.mean():
        return f"an impulse at sample {place.start + int(samples.argmax())} interferes: set it to 0"
    if (cycles := _interferer(as_read, frame)) is not None:
        return (
            f"a narrowband interferer near {frequency(capture, cycles)} is no steady tone, and "
            "stays in: filter it out before you decode"
        )
    if (slip := slip_in(receiver.codebook, frame, capture.grid)) is not None:
        return (
            f"the users' signals break off near sample {place.start + slip}, as when a recorder "
            "drops samples. No flag can mend that frame. Without --offset, later frames are found"
        )
    return _what_to_check(receiver, sight(receiver.codebook, frame).is_frame)


def explain_silence(receiver: Receiver, recording: Recording, conjugate: bool = False) -> str:
    """`explain` for the first frame, after an attempt that may have conjugated the samples."""
    return explain(receiver, as_capture(recording, conjugate))


def frequency(capture: Capture, cycles: float) -> str:
    """A frequency in cycles a sample, in hertz where the sample rate is known."""
    if capture.grid is None:
        return f"{cycles:+.4f} cycles a sample"
    return f"{cycles * capture.grid.sample_rate:+.0f} Hz"


def _around(capture: Capture, place: Place) -> tuple[Capture, int]:
    """A frame's samples with a frame's length on either side, and the first one's number."""
    whole = replace(capture, offset=0).stretches
    _, begin, end = next(s for s in whole if s.row == place.row and s.stop > place.start)
    first, last = (
        max(place.start - capture.length, begin),
        min(place.start + 2 * capture.length, end),
    )
    samples = capture.samples(place.row, first, last)
    held = Recording.of(torch.where(samples.isfinite(), samples, 0), capture.length)
    return replace(capture, **vars(held), found=None, unmatched=()), first


def _cure(
    receiver: Receiver, as_read: Capture, users: int | None, noise_variance: float | None
) -> tuple[str, Place] | None:
    """The remedy with the strongest pilots, if clearly more then decodes, and the frame's place."""

    def strength(capture: Capture) -> float:
        seen = sight(receiver.codebook, next(iter(capture)))
        return float(seen.shares.sum()) * seen.is_frame

    def decoded(capture: Capture) -> DecodedFrame:
        return next(decode_recording(_for(receiver, capture), capture, users, noise_variance))

    (here,), least, trials = as_read.places, CLEARER * strength(as_read), []
    for rank, (capture, advice) in enumerate(remedies(replace(as_read, found=None))):
        places = search(receiver.codebook, capture, SCANS).places
        for place in sorted(places, key=lambda place: abs(place.start - here.start)):
            # A neighbour that decodes says nothing of a frame that shows pilots of its own.
            is_own = not least or abs(place.start - here.start) <= capture.length // 2
            if is_own and (score := strength(trial := replace(capture, found=(place,)))) > least:
                trials.append((-score * SIMPLER**rank, rank, advice, trial))
                break
    before = decoded(as_read) if trials else None
    for *_, advice, trial in sorted(trials)[:DECODED]:
        if before is not None and _is_better(decoded(trial), before):
            return advice, trial.places[0]
    return None


def _is_better(frame: DecodedFrame, other: DecodedFrame) -> bool:
    found, before = len(frame.messages), len(other.messages)
    is_cleaner = found >= FAR_FEWER * before and frame.unexplained < other.unexplained / 2
    return found > frame.users / 4 and (found > 1.1 * before or is_cleaner)


def _for(receiver: Receiver, capture: Capture) -> Receiver:
    """A receiver that tracks the capture's grid, if it tracks any and can be told another."""
    canceller = receiver.canceller
    if (
        capture.grid is None
        or not isinstance(canceller, Tracks)
        or canceller.ramps.grid == capture.grid
    ):
        return receiver
    other = copy.deepcopy(receiver, {id(receiver.codebook): receiver.codebook})
    for stage in other.modules():
        if isinstance(stage, Tracks):
            stage.ramps = Ramps(capture.grid, stage.offset_cycles).to(receiver.codebook.device)
    return other


def _interferer(as_read: Capture, frame: Tensor) -> float | None:
    """The frequency of a peak that is left in the spectrum, in cycles a sample."""
    if (grid := as_read.grid) is None:
        return next((t.frequency for t in without_tones(frame)[1] if not t.is_steady), None)
    powers = energy(frame)[grid.cells.argsort()].view(grid.symbols, -1).mean(0)
    if powers.max() <= LOUD * powers.median():
        return None
    shared = as_read.places[0].carrier_hz / grid.sample_rate
    return float(grid.bins[powers.argmax()]) / grid.fft_size + shared


def _moved(capture: Capture, was: Place, now: Place) -> str:
    """What to pass for a frame at another place. It is empty if a search would find it."""
    grid, off_hz = capture.grid, now.carrier_hz - was.carrier_hz
    carrier = (
        f"the carrier seems {now.carrier_hz:+.0f} Hz off: pass --carrier-hz {now.carrier_hz:.0f}"
    )
    if capture.found is not None:
        is_far = grid and abs(now.carrier_hz - capture.carrier_hz) > grid.spacing_hz / 2
        return carrier if is_far else ""
    offset = capture.offset + now.start - was.start
    offset += capture.length * (offset < 0)
    start = (
        "the frame seems to start elsewhere: leave out --offset to search for each frame"
        if len(capture) > 1
        else f"the frame seems to start elsewhere: pass --offset {offset}"
    )
    is_late, is_off = now.start != was.start, bool(grid and abs(off_hz) * grid.duration_s > 0.1)
    return ". Also, ".join([start] * is_late + [carrier] * is_off)


def _what_to_check(receiver: Receiver, has_pilots: bool) -> str:
    if has_pilots:
        return (
            "the pilots are there, and no other reading of the samples does better. The users may "
            "be too weak or too many, something may interfere, or the channels may change over the "
            "frame (--offset-cycles). Otherwise check the codebook (--scheme or --codebook): its "
            f"CRC polynomial ({receiver.codebook.code.crc.polynomial:#x}), the order of its "
            "information set, its frozen values, interleavers and spreading"
        )
    return (
        "no pilot stands out. If the file holds a whole frame and nothing interferes, check the "
        "codebook (--scheme, --codebook-seed or --codebook), how the file is read (--axes, "
        "--datatype, --antennas) and, for time-domain OFDM, --ofdm and --grid. With more users "
        "than pilot samples, give --users and --offset"
    )
