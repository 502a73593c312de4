"""Checking that stored frames come from the present receiver, by decoding some of them again."""

from collections.abc import Callable
from pathlib import Path

from tqdm import tqdm

from torchfasura.core.errors import InputError
from torchfasura.experiments.store.descriptions import Recheck
from torchfasura.experiments.store.results import Point, Results
from torchfasura.metrics import Counts

HARDEST_FRAMES = 4  # The number of frames that `Recheck.HARDEST` decodes again.
# The share of the borderline users whose outcome may change with another machine's rounding.
ROUNDING_SHARE = 0.02


def verify_stored_frames(
    results: Results, path: str | Path, decode: Callable[[Point, int], Counts], progress: bool
) -> None:
    """Decode again the frames that `results.rechecks` asks for, and raise if their counts differ.

    Args:
        results: The open result file.
        path: The file's path, for the error message.
        decode: Returns the present receiver's counts, given a point and a frame number.
        progress: Show a progress bar.
    """
    for name, recheck in results.rechecks.items():
        stored = [
            (point, number, outcome.counts)
            for point, frames in results.frames.items()
            for number, outcome in frames.items()
            if point.receiver == name and recheck is not Recheck.NONE
        ]
        stored.sort(key=lambda frame: (-_borderline_users(frame[2]), frame[0].ebn0_db))
        tolerance = 0.0
        if recheck is Recheck.HARDEST:
            stored = stored[:HARDEST_FRAMES]
            tolerance = ROUNDING_SHARE * sum(_borderline_users(counts) for *_, counts in stored)
        hidden = not (progress and stored)
        for point, number, before in tqdm(stored, f"checking {name}", leave=False, disable=hidden):
            now = decode(point, number)
            tolerance -= abs(now.misses - before.misses) + abs(
                now.false_alarms - before.false_alarms
            )
            if tolerance < 0 or now.sent != before.sent:
                raise InputError(
                    f"{path} holds frames of {name!r} from other code or weights (frame {number} "
                    f"at {point.ebn0_db:g} dB now decodes otherwise): choose another file"
                )
        if recheck is Recheck.ALL:
            results.confirm(name)


def _borderline_users(counts: Counts) -> int:
    """Estimate how many of a frame's users another receiver might decode differently.

    A frame in which all users or none are decoded gives the same counts for many receivers.
    """
    return min(counts.misses, counts.sent - counts.misses) + counts.false_alarms
