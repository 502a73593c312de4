"""Finding the frames in a capture: where each starts, and the carrier offset of its users."""

import math
from bisect import bisect_left, insort
from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.ndimage import maximum_filter1d
from torch import Tensor

from torchfasura.core.errors import InputError
from torchfasura.files.recordings import Recording, Stretch
from torchfasura.radio.acquisition.activity import Activity
from torchfasura.radio.acquisition.centring import STEP, centred
from torchfasura.radio.acquisition.pilot_detection import Sighting, sight
from torchfasura.radio.demodulation import Capture, Place, as_capture
from torchfasura.scheme import Codebook, ResourceGrid
from torchfasura.scheme.grid import GridLike

FIRST_SCANS, LATER_SCANS = 400, 48  # for one frame. The first has no neighbour to go by.
FEW_SCANS = 8  # where little speaks for a frame
SECTION = 32  # frames searched together, which bounds the memory
CLOSEST = 5  # Frames start more than this part of a frame apart.
LIKELY, EVIDENT = 3.0, 8.0  # deviations of an edge: for a search, and for a complaint if it fails
PREFIX_GAIN = 4.0  # the least magnitude of the prefixes' correlation that is no chance
SUREST_PREFIX = 12.0  # beyond this, the users' own offsets blur it more than noise does
NEIGHBOUR_NATS = 6.0  # for a start in step with the nearest frame, and again for its carrier


def acquire(
    codebook: Codebook,
    recording: Recording | Tensor | np.ndarray,
    grid: GridLike = None,
    conjugate: bool = False,
    carrier_hz: float = 0.0,
) -> Capture:
    """Find the frames in a capture, at any starts and with any gaps between them.

    The antennas' covariance and the cyclic prefixes suggest places. A place counts as a frame only
    if the codebook's pilots stand out there, so noise gives none. If all frames are in step with
    the first sample, the silent frames between them are kept too.

    Args:
        codebook: The one that the devices used. Only its pilots matter.
        recording: From `torchfasura.files.open_recording`, or complex `[samples, M]`.
        grid: The `ResourceGrid` of time-domain OFDM, or a mapping of its fields. Without it, the
            recording has one sample for each channel use, and only the starts are searched for.
        conjugate: Conjugate the samples first, for a recorder with the other sign of Q.
        carrier_hz: The middle of the search for the carrier, which spans one subcarrier spacing.

    Returns:
        What `decode_recording` takes. Its `places` say what was found.

    Example:
        >>> import torch
        >>> from torchfasura import Codebook, RayleighChannel, Scheme, Transmitter
        >>> from torchfasura.radio import acquire
        >>> codebook = Codebook(Scheme.small())
        >>> signals = Transmitter(codebook)(torch.randint(2, (5, 40)))
        >>> late = torch.nn.functional.pad(signals, (123, 500))
        >>> [place.start for place in acquire(codebook, RayleighChannel(16)(late, 0.002)).places]
        [123]
    """
    grid = getattr(recording, "grid", None) if grid is None else ResourceGrid.of(grid)
    length = codebook.scheme.channel_uses if grid is None else grid.waveform_length
    if not isinstance(recording, Recording):
        recording = Recording.of(recording, length)
    capture = as_capture(recording, conjugate)
    capture = replace(capture, grid=grid, carrier_hz=carrier_hz or capture.carrier_hz, found=None)
    if grid is not None:
        grid.check_fits(codebook.scheme.channel_uses)
    elif capture.length != length:
        raise InputError(
            f"the scheme's frames have {length} samples, not {capture.length}: give a grid"
        )
    return search(codebook, capture)


def search(codebook: Codebook, capture: Capture, most_scans: int = FIRST_SCANS) -> Capture:
    """`acquire`, with a limit on the scans for a frame."""
    sizes = {stop - start for _, start, stop in capture.stretches}
    if not sizes or (capture.grid is None and sizes == {capture.length}):
        return capture
    searcher = _Searcher(codebook, capture, most_scans)
    found = [searcher.frames_in(stretch) for stretch in capture.stretches]
    places = _in_step(capture, [place for each in found for place in each])
    if places is None:
        # A row, or a stretch of just that length, is a frame by the user's word.
        places = [
            place
            for (row, start, stop), each in zip(capture.stretches, found, strict=True)
            for is_frame in ["f" in capture.axes or stop - start == capture.length]
            for place in each or [Place(start, row, searcher.carrier_hz)] * is_frame
        ]
    starts = sorted((place.row, place.start) for place in places)
    unmatched = [
        place
        for place in searcher.unmatched
        for reach in [capture.length // 2]
        if bisect_left(starts, (place.row, place.start - reach))
        == bisect_left(starts, (place.row, place.start + reach))
    ]
    return replace(capture, found=tuple(places), unmatched=tuple(unmatched))


def _in_step(capture: Capture, found: list[Place]) -> list[Place] | None:
    """Every frame from the first sample on, if those found are some of them."""
    places, grid = list(capture.back_to_back()), capture.grid
    slack, rate = (grid.prefix // 3, grid.sample_rate) if grid else (0, 1.0)
    starts, own = [(place.row, place.start) for place in places], {}
    for place in found:
        slot = bisect_left(starts, (place.row, place.start - slack))
        if slot == len(starts) or starts[slot] > (place.row, place.start + slack):
            return None
        own[slot] = _from(place, places[slot].start, rate)
    if not own:
        return None
    last = own[min(own)]
    for slot, place in enumerate(places):
        last = own.get(slot, last)
        places[slot] = last._replace(start=place.start, row=place.row)
    return places


def _from(place: Place, start: int, rate: float) -> Place:
    """The same place, counted from another sample."""
    samples = round(place.start - start + place.timing_s * rate, 9)
    return place._replace(start=start, timing_s=samples / rate)


class _Searcher:
    """Goes through a capture from its clearest edges to its faintest."""

    def __init__(self, codebook: Codebook, capture: Capture, most_scans: int) -> None:
        self.codebook, self.capture, self.activity = codebook, capture, Activity(capture)
        self.most_scans, self.carrier_hz = most_scans, capture.carrier_hz
        self.unmatched, self.failed = list[Place](), set[tuple[int, int]]()

    def frames_in(self, stretch: Stretch) -> list[Place]:
        """Those of one stretch, in order. What lies between them is then searched by itself."""
        self.whole, self.found, length = stretch, list[Place](), self.capture.length
        waiting = [
            Stretch(stretch.row, first, min(first + (SECTION + 3) * length, stretch.stop))
            for first in range(stretch.start, stretch.stop - length + 1, SECTION * length)
        ][::-1]
        while waiting:
            known, (row, begin, end) = len(self.found), waiting.pop()
            self._go_through(Stretch(row, begin, end))
            starts = [place.start for place in self.found if begin <= place.start < end]
            ends = zip([begin, *(start + length for start in starts)], [*starts, end], strict=True)
            if len(self.found) > known:
                waiting += [Stretch(row, a, b) for a, b in ends if b - a >= length]
        return self.found

    def _go_through(self, stretch: Stretch) -> None:
        length, block = self.capture.length, self.activity.block
        self.stretch, curves = stretch, self.activity.edges(stretch)
        for self.edges in curves:
            highest = maximum_filter1d(self.edges, max(length // block // 2, 1), mode="nearest")
            is_peak = (self.edges == highest) & (np.diff(self.edges, prepend=-np.inf) > 0)
            for peak in sorted(np.flatnonzero(is_peak).tolist(), key=lambda at: -self.edges[at]):
                start = min(stretch.start + peak * block, stretch.stop - length)
                while self._is_free(start) and self._try(start, 0):
                    pass
        self.edges = curves[0]
        # Frames of the same channels have no edge between them.
        waiting = [p.start + side for p in self.found for side in (-length, length)]
        if self._is_free(stretch.start) and (place := self._try(stretch.start, FEW_SCANS)):
            waiting.append(place.start + length)
        while waiting:
            start = waiting.pop()
            inside = min(max(start, stretch.start), stretch.stop - length)
            is_open = abs(inside - start) <= block and self._is_free(inside)
            if is_open and (place := self._try(inside, 1)):
                waiting += [place.start - length, place.start + length]

    def _nearest(self, start: int) -> Place | None:
        after = bisect_left(self.found, (start,))
        beside = self.found[max(after - 1, 0) : after + 1]
        return min(beside, key=lambda place: abs(place.start - start), default=None)

    def _distance(self, start: int) -> float:
        return abs(nearest.start - start) if (nearest := self._nearest(start)) else math.inf

    def _is_free(self, start: int) -> bool:
        """Frames may overlap, as they do where a recorder has dropped samples."""
        return self._distance(start) > self.capture.length // CLOSEST

    def _try(self, guess: int, least_scans: int) -> Place | None:
        """Look for a frame within half a frame of `guess`, and keep it."""
        (row, begin, end), length, grid = self.stretch, self.capture.length, self.capture.grid
        first, last = max(guess - length // 2, begin), min(guess + length // 2, end - length)
        starts, block = np.arange(first, last + 1), self.activity.block
        blocks = np.arange(
            (first - begin) // block, min((last - begin) // block + 2, len(self.edges))
        )
        edges = np.interp(starts, begin + block * blocks, self.edges[blocks])
        deviations = edges[guess - first] / (self.activity.antennas + 5)
        if grid is None and deviations < LIKELY and not least_scans:
            return None
        samples = self.activity.read(row, first, last + length)
        prefixes = self.activity.prefixes(samples).numpy()
        period = grid.fft_size + grid.prefix if grid else 1
        strongest = maximum_filter1d(abs(prefixes), period, mode="nearest")
        is_likely = deviations > LIKELY or strongest[guess - first] > PREFIX_GAIN
        is_apart = self._distance(guess) > 0.9 * length
        # A place that has failed before may come up again, from other edges.
        spot = row, round(guess / length * CLOSEST)

        @cache
        def look(place: Place) -> Sighting:
            if grid is not None:
                start = place.start + round(place.timing_s * grid.sample_rate)
                place = _from(place, min(max(start, first), last), grid.sample_rate)
            frame = samples[place.start - first :][:length]
            return sight(self.codebook, self.capture.demodulated(frame, place))

        nearest = self._nearest(guess)
        self.carrier_hz = nearest.carrier_hz if nearest else self.carrier_hz
        scans = least_scans
        if is_likely:
            scans = self.most_scans if is_apart and spot not in self.failed else 2 * FEW_SCANS
            self.most_scans = max(self.most_scans // 3, min(self.most_scans, LATER_SCANS))
        nats = -2 * np.log1p((edges.max() - edges) / 2)  # a long tail, since its noise may be more
        nats += NEIGHBOUR_NATS * ((starts - (nearest.start if nearest else begin)) % length == 0)
        for other in filter(None, (self._nearest(first), self._nearest(last), nearest)):
            nats[abs(starts - other.start) <= length // CLOSEST] = -math.inf
        places = self._likeliest(starts, nats, prefixes, strongest, scans) if scans > 1 else []
        for place in (*places, *[Place(guess, row, self.carrier_hz)] * bool(least_scans)):
            if look(place).is_frame:
                if grid is not None:
                    place = centred(self.codebook, grid, look, place, self.capture.carrier_hz)
                    start = place.start + round(place.timing_s * grid.sample_rate)
                    place = _from(place, min(max(start, begin), end - length), grid.sample_rate)
                if not self._is_free(place.start):
                    continue
                insort(self.found, place)
                self.carrier_hz = place.carrier_hz
                return place
        self.failed |= {spot} if is_likely else set()
        is_evident = deviations > EVIDENT or strongest[guess - first] > 2 * PREFIX_GAIN
        # Where a stretch cuts through a frame, it makes an edge of its own.
        is_cut = guess - begin < length // CLOSEST and begin > self.whole.start
        is_cut |= end - length - guess <= length // CLOSEST and end < self.whole.stop
        is_new = not is_cut and not any(
            p.row == row and abs(p.start - guess) < length for p in self.unmatched
        )
        if (
            is_evident
            and is_new
            and (deviations > EVIDENT or self._distance(guess) > 0.99 * length)
        ):
            self.unmatched.append(Place(guess, row, self.carrier_hz))
        return None

    def _likeliest(
        self,
        starts: np.ndarray,
        nats: np.ndarray,
        prefixes: np.ndarray,
        strongest: np.ndarray,
        count: int,
    ) -> Iterator[Place]:
        """Places by falling odds. Edges choose the symbol, and prefixes the sample and carrier."""
        grid, carriers, width = self.capture.grid, np.zeros(1), 1
        turns, known = np.ones(1), np.zeros(1)
        if grid is not None:
            steps = np.arange(-grid.symbols * 3, grid.symbols * 3 + 1)
            carriers = self.carrier_hz + steps * STEP / grid.duration_s
            inside = abs(carriers - self.capture.carrier_hz) <= grid.spacing_hz / 2
            carriers, known = carriers[inside], NEIGHBOUR_NATS * (steps[inside] == 0)
            turns = np.exp(-2j * np.pi * carriers / grid.spacing_hz)
            width = max(int(STEP * grid.fft_size / grid.subcarriers), 1)
        weights = 2 * np.minimum(strongest, SUREST_PREFIX) ** 2
        prefixes = prefixes / np.maximum(strongest, 1e-30)
        order = np.argsort(-(nats + weights * (abs(prefixes) - 1)))
        _, firsts = np.unique(order // width, return_index=True)
        picks = order[np.sort(firsts)[:count], None]
        odds = nats[picks] + weights[picks] * ((prefixes[picks] * turns).real - 1) + known
        for flat in np.argsort(-odds, axis=None)[:count]:
            pick, carrier = divmod(int(flat), len(carriers))
            if odds[pick, carrier] > -math.inf:
                yield Place(int(starts[picks[pick, 0]]), self.stretch.row, float(carriers[carrier]))
