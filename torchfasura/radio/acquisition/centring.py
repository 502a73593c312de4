"""The timing and the carrier offset that the users of an OFDM frame have on average."""

from collections.abc import Callable
from itertools import product

import torch
from torch import Tensor

from torchfasura.radio.acquisition.pilot_detection import Sighting, offsets_of
from torchfasura.radio.demodulation import Place
from torchfasura.scheme import Codebook, ResourceGrid

STEP = 0.7  # cycles between the places that are tried. A user half-way keeps 2/3 of its energy.
REACH = 0.75  # of a step: places this near to a user are tried, for the users beyond it
MOST_SCANS = 25
NEGLIGIBLE = 0.05  # cycles


def moved(place: Place, grid: ResourceGrid, timing: float, carrier: float) -> Place:
    """The place that is so many cycles later and higher."""
    return place._replace(
        timing_s=place.timing_s + timing / grid.bandwidth_hz,
        carrier_hz=place.carrier_hz + carrier / grid.duration_s,
    )


def centred(
    codebook: Codebook,
    grid: ResourceGrid,
    look: Callable[[Place], Sighting],
    first: Place,
    nominal_hz: float,
) -> Place:
    """The middle of the users' offsets, from a place at which `look` shows some of them.

    Each scan sees only the users near it, whose mean would lean towards it. So the scans spread
    out for as long as they meet users.
    """
    users: dict[int, tuple[float, Tensor]] = {}
    waiting, tried = list[tuple[int, ...]]([(0, 0)]), set[tuple[int, ...]]()
    while waiting and len(tried) < MOST_SCANS:
        tried.add(steps := waiting.pop(0))
        here = STEP * torch.tensor(steps)
        seen = look(moved(first, grid, *here.tolist()))
        pairs = zip(seen.indices.tolist(), seen.shares.tolist(), strict=True)
        clearer = {index: share for index, share in pairs if share > users.get(index, [0])[0]}
        if not (seen.is_frame and clearer):
            continue
        with torch.no_grad():
            pilots = codebook.pilots(seen.indices.new_tensor([*clearer]))
        offsets = here + offsets_of(pilots, seen.basis, grid)
        users |= {i: (clearer[i], offset) for i, offset in zip(clearer, offsets, strict=True)}
        for near in product(*(range(step - 1, step + 2) for step in steps)):
            distances = (offsets / STEP - torch.tensor(near)).abs().amax(-1)
            if distances.min() < REACH and near not in (*tried, *waiting):
                waiting.append(near)
    if not users:
        return first
    offsets = torch.stack([offset for _, offset in users.values()])
    middle = moved(first, grid, *offsets.mean(0).tolist())
    # Synchronised users are left exactly as they are, for the receivers that track no offsets.
    doubt = 3 * offsets.std(0, correction=0) / len(offsets) ** 0.5 + NEGLIGIBLE / 2 / len(offsets)
    timing_doubt, carrier_doubt = doubt.clamp_max(NEGLIGIBLE).tolist()
    whole = round(middle.timing_s * grid.sample_rate) / grid.sample_rate
    if abs(middle.timing_s - whole) * grid.bandwidth_hz < timing_doubt:
        middle = middle._replace(timing_s=whole)
    if abs(middle.carrier_hz - nominal_hz) * grid.duration_s < carrier_doubt:
        middle = middle._replace(carrier_hz=nominal_hz)
    return middle
