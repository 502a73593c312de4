"""The search through a capture: which places get a pilot scan, and in which order."""

import math
from bisect import bisect_left, insort
from collections.abc import Iterable
from functools import cache

import numpy as np
from scipy.ndimage import maximum_filter1d

from torchfasura.files.recordings import Stretch
from torchfasura.radio.acquisition.activity import ActivityMeter
from torchfasura.radio.acquisition.centring import centre_on_users
from torchfasura.radio.acquisition.hypotheses import NEIGHBOUR_NATS, SearchWindow, likeliest_places
from torchfasura.radio.acquisition.pilot_detection import PilotDetection, detect_pilots
from torchfasura.radio.demodulation import Capture, Place
from torchfasura.scheme import Codebook, ResourceGrid

FIRST_SCANS = 400  # The most pilot scans for the first frame, which has no neighbour to go by.
LATER_SCANS = 48  # The most pilot scans for a frame, once the first few have been searched for.
FEW_SCANS = 8  # The pilot scans at a place where little speaks for a frame.
SECTION_FRAMES = 32  # The length, in frames, that is searched at a time. It bounds the memory.
MIN_SPACING_DIVISOR = 5  # Two frames start more than a frame's length over this number apart.
LIKELY_EDGE = 3.0  # The edge score, in standard deviations, above which a frame is searched for.
CERTAIN_EDGE = 8.0  # The edge score, in standard deviations, above which a signal is surely there.
LIKELY_PREFIX = 4.0  # The magnitude of the prefix correlation above which it is no chance.


def with_start(place: Place, start: int, sample_rate: float) -> Place:
    """Express the same moment from the sample `start`, with the difference in `timing_s`."""
    delay_samples = round(place.start - start + place.timing_s * sample_rate, 9)
    return place._replace(start=start, timing_s=delay_samples / sample_rate)


def _round_to_sample(place: Place, grid: ResourceGrid, earliest: int, latest: int) -> Place:
    """Move the whole samples of `place.timing_s` into its start, which stays within the limits."""
    start = place.start + round(place.timing_s * grid.sample_rate)
    return with_start(place, min(max(start, earliest), latest), grid.sample_rate)


class FrameFinder:
    """Finds the frames of a capture, from those with the clearest edges to the faintest.

    Edges and cyclic prefixes suggest places. A scan of the pilots, which costs far more, decides.

    Attributes:
        max_scans: The most pilot scans for the next frame. It shrinks towards `LATER_SCANS`.
        carrier_hz: The carrier offset that the next frame is expected to have.
        unmatched: The places so far with a clear signal, but none of the codebook's pilots.
        failed_spots: The rows and rounded starts at which a likely frame was not found.
        stretch: The stretch that is being searched.
        section: The part of that stretch that is being searched.
        edge_scores: `[blocks]`: the row of the section's edge scores that is in use.
        found: The places of the stretch's frames so far, in order.
    """

    stretch: Stretch
    section: Stretch
    edge_scores: np.ndarray
    found: list[Place]

    def __init__(self, codebook: Codebook, capture: Capture, max_scans: int) -> None:
        self.codebook = codebook
        self.capture = capture
        self.activity = ActivityMeter(capture)
        self.max_scans = max_scans
        self.min_spacing = capture.length // MIN_SPACING_DIVISOR
        self.carrier_hz = capture.carrier_hz
        self.unmatched: list[Place] = []
        self.failed_spots: set[tuple[int, int]] = set()

    def find_frames(self, stretch: Stretch) -> list[Place]:
        """Return the places of the frames in one stretch, in order.

        The stretch is searched in overlapping sections. Whenever a section gives new frames, each
        gap between its frames is searched again by itself.
        """
        self.stretch = stretch
        self.found = []
        length = self.capture.length
        sections = [
            Stretch(stretch.row, first, min(first + (SECTION_FRAMES + 3) * length, stretch.stop))
            for first in range(stretch.start, stretch.stop - length + 1, SECTION_FRAMES * length)
        ][::-1]
        while sections:
            section = sections.pop()
            found_before = len(self.found)
            self._search_section(section)
            if len(self.found) > found_before:
                sections += self._gaps_between_frames(section)
        return self.found

    def _gaps_between_frames(self, section: Stretch) -> list[Stretch]:
        """Return the parts of a section that hold no frame so far, and are long enough for one."""
        row, begin, end = section
        length = self.capture.length
        starts = [place.start for place in self.found if begin <= place.start < end]
        gaps = zip([begin, *(start + length for start in starts)], [*starts, end], strict=True)
        return [Stretch(row, start, stop) for start, stop in gaps if stop - start >= length]

    def _search_section(self, section: Stretch) -> None:
        """Add a section's frames to `found`: first those at edges, and then their neighbours."""
        self.section = section
        both_scores = self.activity.edge_scores(section)
        for scores in both_scores:
            self.edge_scores = scores
            self._search_at_edges()
        self.edge_scores = both_scores[0]
        self._search_beside_frames()

    def _search_at_edges(self) -> None:
        """Search around each peak of the edge scores, from the highest peak down."""
        length = self.capture.length
        block_length = self.activity.block_length
        scores = self.edge_scores
        highest = maximum_filter1d(scores, max(length // block_length // 2, 1), mode="nearest")
        is_peak = (scores == highest) & (np.diff(scores, prepend=-np.inf) > 0)
        for peak in sorted(np.flatnonzero(is_peak).tolist(), key=lambda block: -scores[block]):
            start = min(self.section.start + peak * block_length, self.section.stop - length)
            # A search may find a frame beside the peak, which leaves the peak to be tried again.
            while self._is_free(start) and self._search_near(start, min_scans=0):
                pass

    def _search_beside_frames(self) -> None:
        """Search at the section's first sample, and directly before and after each frame found.

        Frames whose users have the same channels have no edge between them.
        """
        length = self.capture.length
        _, begin, end = self.section
        guesses = [place.start + shift for place in self.found for shift in (-length, length)]
        if self._is_free(begin):
            place = self._search_near(begin, min_scans=FEW_SCANS)
            if place is not None:
                guesses.append(place.start + length)
        while guesses:
            guess = guesses.pop()
            start = min(max(guess, begin), end - length)
            if abs(start - guess) > self.activity.block_length or not self._is_free(start):
                continue
            place = self._search_near(start, min_scans=1)
            if place is not None:
                guesses += [place.start - length, place.start + length]

    def _nearest_frame(self, start: int) -> Place | None:
        """Return the frame found so far that starts nearest to the sample `start`, if any."""
        after = bisect_left(self.found, (start,))
        beside = self.found[max(after - 1, 0) : after + 1]
        return min(beside, key=lambda place: abs(place.start - start), default=None)

    def _distance_to_frames(self, start: int) -> float:
        """Return the samples from `start` to the nearest start of a frame found, or infinity."""
        nearest = self._nearest_frame(start)
        return math.inf if nearest is None else abs(nearest.start - start)

    def _is_free(self, start: int) -> bool:
        """Return True if a new frame may begin at `start`, beside the frames found so far.

        Frames may overlap, as they do where a recorder has dropped samples.
        """
        return self._distance_to_frames(start) > self.min_spacing

    def _search_near(self, guess: int, min_scans: int) -> Place | None:
        """Search within half a frame of the sample `guess`, and record and return any frame there.

        Where neither an edge nor a cyclic prefix speaks for a frame, only about `min_scans` places
        are scanned. Unless `min_scans` is 0, `guess` itself is one of them.
        """
        row, begin, end = self.section
        length = self.capture.length
        first = max(guess - length // 2, begin)
        last = min(guess + length // 2, end - length)
        starts = np.arange(first, last + 1)
        edge_scores = self._interpolate_edge_scores(starts)
        edge_deviations = edge_scores[guess - first] / (self.activity.antennas + 5)
        if self.capture.grid is None and edge_deviations < LIKELY_EDGE and not min_scans:
            return None
        window = self._read_window(starts, edge_scores)
        prefix_peak = window.prefix_peaks[guess - first]
        is_likely = edge_deviations > LIKELY_EDGE or prefix_peak > LIKELY_PREFIX

        nearest = self._nearest_frame(guess)
        if nearest is not None:
            self.carrier_hz = nearest.carrier_hz
        scans = self._allot_scans(guess) if is_likely else min_scans
        places: list[Place] = []
        if scans > 1:
            log_odds = self._start_log_odds(window, nearest)
            places += likeliest_places(self.capture, window, log_odds, self.carrier_hz, scans)
        if min_scans:
            places.append(Place(guess, row, self.carrier_hz))

        place = self._scan_for_frame(window, places)
        if place is not None:
            insort(self.found, place)
            self.carrier_hz = place.carrier_hz
            return place
        if is_likely:
            self.failed_spots.add(self._spot(guess))
        if edge_deviations > CERTAIN_EDGE or (
            prefix_peak > 2 * LIKELY_PREFIX and self._distance_to_frames(guess) > 0.99 * length
        ):
            self._record_unmatched(guess)
        return None

    def _interpolate_edge_scores(self, starts: np.ndarray) -> np.ndarray:
        """Return the edge score `[S]` at each of the consecutive samples `starts [S]`."""
        begin = self.section.start
        block_length = self.activity.block_length
        first_block = (starts[0] - begin) // block_length
        stop_block = min((starts[-1] - begin) // block_length + 2, len(self.edge_scores))
        blocks = np.arange(first_block, stop_block)
        return np.asarray(
            np.interp(starts, begin + block_length * blocks, self.edge_scores[blocks])
        )

    def _read_window(self, starts: np.ndarray, edge_scores: np.ndarray) -> SearchWindow:
        """Read the samples of every frame that begins at `starts [S]`, and correlate prefixes."""
        row = self.section.row
        grid = self.capture.grid
        samples = self.activity.read(row, int(starts[0]), int(starts[-1]) + self.capture.length)
        correlations = self.activity.prefix_correlations(samples).numpy()
        symbol_length = grid.fft_size + grid.prefix if grid else 1
        peaks = maximum_filter1d(abs(correlations), symbol_length, mode="nearest")
        return SearchWindow(row, starts, samples, edge_scores, correlations, peaks)

    def _spot(self, start: int) -> tuple[int, int]:
        """Return the row and a rounded `start`, by which a place is recognised when it recurs."""
        return self.section.row, round(start / self.capture.length * MIN_SPACING_DIVISOR)

    def _allot_scans(self, guess: int) -> int:
        """Return the pilot scans to spend on a likely frame at `guess`, and lower `max_scans`.

        A place gets few scans if it overlaps a frame, or has failed before under another edge.
        """
        is_apart = self._distance_to_frames(guess) > 0.9 * self.capture.length
        is_new = self._spot(guess) not in self.failed_spots
        scans = self.max_scans if is_apart and is_new else 2 * FEW_SCANS
        self.max_scans = max(self.max_scans // 3, min(self.max_scans, LATER_SCANS))
        return scans

    def _start_log_odds(self, window: SearchWindow, nearest: Place | None) -> np.ndarray:
        """Return the log-odds `[S]` of a window's starts, from their edges and the frames found.

        Starts in step with the `nearest` frame are favoured. Starts too close to a frame get −∞.
        """
        starts = window.starts
        # The tail is long, since the edge scores may be noisier than their model says.
        log_odds: np.ndarray = -2 * np.log1p((window.edge_scores.max() - window.edge_scores) / 2)
        reference = self.section.start if nearest is None else nearest.start
        log_odds += NEIGHBOUR_NATS * ((starts - reference) % self.capture.length == 0)
        at_ends = [self._nearest_frame(int(start)) for start in (starts[0], starts[-1])]
        for frame in filter(None, (*at_ends, nearest)):
            log_odds[abs(starts - frame.start) <= self.min_spacing] = -math.inf
        return log_odds

    def _scan_for_frame(self, window: SearchWindow, places: Iterable[Place]) -> Place | None:
        """Scan the pilots at each of `places` in turn, and return the first that holds a new frame.

        On OFDM, the place returned has the mean timing and carrier offset of the frame's users.
        """
        grid = self.capture.grid
        length = self.capture.length
        first = int(window.starts[0])
        last = int(window.starts[-1])

        @cache
        def detect_at(place: Place) -> PilotDetection:
            """Demodulate the frame at `place` from the window's samples, and scan its pilots."""
            if grid is not None:
                place = _round_to_sample(place, grid, first, last)
            samples = window.samples[place.start - first :][:length]
            return detect_pilots(self.codebook, self.capture.demodulated(samples, place))

        for place in places:
            if not detect_at(place).is_frame:
                continue
            if grid is not None:
                nominal_hz = self.capture.carrier_hz
                place = centre_on_users(self.codebook, grid, detect_at, place, nominal_hz)
                place = _round_to_sample(
                    place, grid, self.section.start, self.section.stop - length
                )
            if self._is_free(place.start):
                return place
        return None

    def _record_unmatched(self, start: int) -> None:
        """Add a signal without pilots to `unmatched`, unless it is listed or the section cuts it.

        Where a section cuts through a frame, the cut makes an edge of its own.
        """
        row, begin, end = self.section
        length = self.capture.length
        is_cut_before = start - begin < self.min_spacing and begin > self.stretch.start
        is_cut_after = end - length - start <= self.min_spacing and end < self.stretch.stop
        is_listed = any(p.row == row and abs(p.start - start) < length for p in self.unmatched)
        if not (is_cut_before or is_cut_after or is_listed):
            self.unmatched.append(Place(start, row, self.carrier_hz))
