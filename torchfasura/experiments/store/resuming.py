"""Showing that stored frames are the present receiver's, where no description can."""

from collections.abc import Callable
from pathlib import Path

from tqdm import tqdm

from torchfasura.core.errors import InputError
from torchfasura.experiments.store.descriptions import Proof
from torchfasura.experiments.store.results import Point, Results
from torchfasura.metrics import Counts

HARDEST_FRAMES = 4
ROUNDING = 0.02  # of the users in doubt, whose fate another machine's rounding may turn


def prove(
    results: Results, path: str | Path, decode: Callable[[Point, int], Counts], progress: bool
) -> None:
    """Decode again what `results.unproven` asks for, and refuse the file if counts differ."""
    for name, proof in results.unproven.items():
        stored = [
            (point, number, outcome.counts)
            for point, frames in results.frames.items()
            for number, outcome in frames.items()
            if point.receiver == name and proof is not Proof.NONE
        ]
        stored.sort(key=lambda frame: (-_in_doubt(frame[2]), frame[0].ebn0_db))
        slack = 0.0
        if proof is Proof.HARDEST:
            stored = stored[:HARDEST_FRAMES]
            slack = ROUNDING * sum(_in_doubt(counts) for *_, counts in stored)
        hidden = not (progress and stored)
        for point, number, then in tqdm(stored, f"checking {name}", leave=False, disable=hidden):
            now = decode(point, number)
            slack -= abs(now.misses - then.misses) + abs(now.false_alarms - then.false_alarms)
            if slack < 0 or now.sent != then.sent:
                raise InputError(
                    f"{path} holds frames of {name!r} from other code or weights (frame {number} "
                    f"at {point.ebn0_db:g} dB now decodes otherwise): choose another file"
                )
        if proof is Proof.ALL:
            results.confirm(name)


def _in_doubt(counts: Counts) -> int:
    """A frame in which all or none are decoded is the same for many receivers."""
    return min(counts.misses, counts.sent - counts.misses) + counts.false_alarms
