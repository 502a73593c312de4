"""Estimating the mean timing and carrier offset of the users of an OFDM frame.

Offsets are in cycles: the phase by which a delay turns the signal over the band, or by which a
carrier offset turns it over the frame.
"""

from collections.abc import Callable
from itertools import product

import torch
from torch import Tensor

from torchfasura.radio.acquisition.pilot_detection import PilotDetection, estimate_offsets
from torchfasura.radio.demodulation import Place
from torchfasura.scheme import Codebook, ResourceGrid

# The distance between the offsets that are scanned. A user half-way keeps 2/3 of its energy.
STEP_CYCLES = 0.7
REACH_STEPS = 0.75  # An offset is scanned only if a detected user is within this many steps of it.
MAX_SCANS = 25  # The most pilot scans for centring one frame.
NEGLIGIBLE_CYCLES = 0.05  # The largest mean offset that may be rounded away.


def centre_on_users(
    codebook: Codebook,
    grid: ResourceGrid,
    detect_at: Callable[[Place], PilotDetection],
    initial: Place,
    nominal_hz: float,
) -> Place:
    """Return the place of a frame with the mean timing and carrier offset of its users.

    Args:
        codebook: The codebook that the devices used.
        grid: The frame's OFDM numerology.
        detect_at: Demodulates the frame at a place, and scans its pilots.
        initial: A place at which `detect_at` finds some of the users.
        nominal_hz: The carrier offset to return if the users' mean is not clearly another.
    """
    offsets = _collect_user_offsets(codebook, grid, detect_at, initial)
    if offsets is None:
        return initial
    centre = _shift_place(initial, grid, *offsets.mean(0).tolist())
    # Synchronised users are left exactly as they are, for the receivers that track no offsets.
    users = len(offsets)
    uncertainty = 3 * offsets.std(0, correction=0) / users**0.5 + NEGLIGIBLE_CYCLES / 2 / users
    timing_tolerance, carrier_tolerance = uncertainty.clamp_max(NEGLIGIBLE_CYCLES).tolist()
    nearest_sample_s = round(centre.timing_s * grid.sample_rate) / grid.sample_rate
    if abs(centre.timing_s - nearest_sample_s) * grid.bandwidth_hz < timing_tolerance:
        centre = centre._replace(timing_s=nearest_sample_s)
    if abs(centre.carrier_hz - nominal_hz) * grid.duration_s < carrier_tolerance:
        centre = centre._replace(carrier_hz=nominal_hz)
    return centre


def _collect_user_offsets(
    codebook: Codebook,
    grid: ResourceGrid,
    detect_at: Callable[[Place], PilotDetection],
    initial: Place,
) -> Tensor | None:
    """Return each user's offsets from `initial`, `[users, 2]` in cycles, or None if none is found.

    One scan detects only the users near its own offsets, which would bias their mean. So the scans
    spread over a lattice of offsets, for as long as they find new users or see known ones better.
    Each user's offsets are from the scan in which its pilot was strongest.
    """
    best_shares: dict[int, float] = {}
    user_offsets: dict[int, Tensor] = {}
    queue: list[tuple[int, ...]] = [(0, 0)]
    scanned: set[tuple[int, ...]] = set()
    while queue and len(scanned) < MAX_SCANS:
        point = queue.pop(0)
        scanned.add(point)
        scan_offset = STEP_CYCLES * torch.tensor(point)
        detection = detect_at(_shift_place(initial, grid, *scan_offset.tolist()))
        shares = zip(detection.indices.tolist(), detection.shares.tolist(), strict=True)
        improved = {index: share for index, share in shares if share > best_shares.get(index, 0)}
        if not (detection.is_frame and improved):
            continue
        with torch.no_grad():
            pilots = codebook.pilots(detection.indices.new_tensor([*improved]))
        offsets = scan_offset + estimate_offsets(pilots, detection.basis, grid)
        best_shares.update(improved)
        user_offsets.update(zip(improved, offsets, strict=True))
        for neighbour in product(*(range(step - 1, step + 2) for step in point)):
            distances = (offsets / STEP_CYCLES - torch.tensor(neighbour)).abs().amax(-1)
            if distances.min() < REACH_STEPS and neighbour not in (*scanned, *queue):
                queue.append(neighbour)
    return torch.stack([*user_offsets.values()]) if user_offsets else None


def _shift_place(
    place: Place, grid: ResourceGrid, timing_cycles: float, carrier_cycles: float
) -> Place:
    """Add a timing and a carrier offset, given in cycles, to those of `place`."""
    return place._replace(
        timing_s=place.timing_s + timing_cycles / grid.bandwidth_hz,
        carrier_hz=place.carrier_hz + carrier_cycles / grid.duration_s,
    )
