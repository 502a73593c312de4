"""What `decode` tells the user about a capture, beside its messages."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

from torchfasura.cli.reports import Totals
from torchfasura.radio import Capture, Place
from torchfasura.radio.diagnostics.explanations import frequency

LISTED = 6


def of_search(capture: Capture) -> Iterator[str]:
    """Where the frames are. There is nothing to say of plain frames from the first sample on."""
    places, grid = capture.found, capture.grid
    if not places or (grid is None and capture.is_back_to_back):
        return
    text = f"found {_frames(len(places))}, at {_where(capture, places)}"
    if capture.is_back_to_back:
        text = f"read {_frames(len(places))} in step with the first sample"
    if grid is not None:
        low, high = (f"{pick(place.carrier_hz for place in places):+.0f}" for pick in (min, max))
        text += f", with the carrier {low if low == high else f'{low} to {high}'} Hz off"
    yield text
    slack = grid.prefix if grid else 0
    early = [
        b
        for a, b in pairwise(places)
        if a.row == b.row and b.start - a.start < capture.length - slack
    ]
    if early:
        yield (
            f"a frame begins before the last has ended, at {_where(capture, early)}: the recorder "
            "may have dropped samples, or two frames collide"
        )


def of_decoding(
    capture: Capture, totals: Totals, explain: Callable[..., str], codebook: str | None
) -> Iterator[str]:
    """The tones that were taken out, and each sign that messages are missing, with its cause."""
    if totals.tones:
        tone = frequency(capture, totals.tones[0].frequency)
        yield f"a steady tone at {tone} was taken out of {_frames(len(totals.tones))}"
    nothing = "nothing decoded" + f" with {codebook}" * bool(codebook)
    if (worst := totals.worst) is not None:
        others = [str(number) for number in totals.troubled if number != worst.frame]
        also = f" (also in trouble: frame {_some(others)})" * bool(others)
        signs = f"{nothing}: " * (not totals.messages) + f"frame {worst.frame} {worst.complaint}"
        signs += ", so its messages are in doubt" * bool(len(worst.messages))
        yield f"{signs}{also}: {explain(place=worst.place)}"
    elif not totals.messages:
        yield f"{nothing if len(capture) else 'no frame was found'}: {explain()}"
    if capture.unmatched and totals.messages:
        yield (
            f"there is a signal but no frame near {_where(capture, sorted(capture.unmatched))}. It "
            "may be a frame that is cut off, damaged or too crowded, or another transmitter"
        )


def _frames(count: int) -> str:
    return f"{count} frame{'s' * (count != 1)}"


def _where(capture: Capture, places: Sequence[Place]) -> str:
    rows = " of row {row}" * ("f" in capture.axes)
    return "sample " + _some([("{start}" + rows).format(**place._asdict()) for place in places])


def _some(items: Sequence[str]) -> str:
    return ", ".join(items[:LISTED]) + f" and {len(items) - LISTED} more" * (len(items) > LISTED)
