"""Finding the moment in a frame at which its users' signals slip, as when samples are dropped."""

import torch
from torch import Tensor

from torchfasura.core.tensors import energy, power
from torchfasura.radio.acquisition.pilot_detection import sight
from torchfasura.scheme import Codebook, ResourceGrid, correlate

WITNESSES = 64
EVIDENT = 7.0  # deviations of a step
DEEP = 0.4  # of the fit on the better side, which the worse side must fall below
SHORTEST = 0.03  # of the values, on either side


@torch.no_grad()
def slip_in(codebook: Codebook, frame: Tensor, grid: ResourceGrid | None) -> int | None:
    """The sample of the frame before or after which its users stop fitting, if there is one."""
    scheme, seen = codebook.scheme, sight(codebook, frame)
    if not seen.is_frame or not len(indices := seen.indices[:WITNESSES]):
        return None
    pilots, rows = codebook.pilots(indices), torch.arange(scheme.pilot_length)
    # What each sample adds to the pilots' energy, without its product with itself.
    fits = ((pilots.mT @ correlate(pilots, seen.basis)) * seen.basis.conj()).real.sum(-1)
    fits = (fits - power(pilots).sum(0) * energy(seen.basis)).cpu()
    if grid is not None:
        return _step(fits, grid.symbol_starts[grid.cells[rows] // grid.subcarriers])
    if (slip := _step(fits, rows)) is not None or scheme.spreading_length == 1:
        return slip
    # The data is not known, but each symbol lies along its user's sequence.
    levelled = (frame / power(frame).mean(0).sqrt().clamp_min(1e-30)).to(pilots)
    channels = correlate(pilots, levelled[: scheme.pilot_length])
    chips = (channels.conj() @ levelled[scheme.pilot_length :].mT).unflatten(
        -1, (scheme.symbols, -1)
    )
    sequences = codebook.spreading(indices)
    along = power((sequences.conj() * chips).sum(-1)) / (energy(sequences) * energy(chips))
    times = scheme.pilot_length + scheme.spreading_length * torch.arange(scheme.symbols)
    return _step(along.nan_to_num(0).mean(0).cpu() - 1 / scheme.spreading_length, times)


def _step(fits: Tensor, times: Tensor) -> int | None:
    times, order = times.sort()
    sums, count = fits[order].double().cumsum(0), len(fits)
    early = torch.arange(1, count)
    before, after = sums[:-1] / early, (sums[-1] - sums[:-1]) / (count - early)
    noise = fits[order].diff().square().mean().div(2).sqrt().clamp_min(1e-30)
    sizes = (before - after).abs() / (noise * (1 / early + 1 / (count - early)).sqrt())
    at = int((sizes * (early.minimum(count - early) >= SHORTEST * count)).argmax())
    worse, better = sorted([float(before[at]), float(after[at])])
    return int(times[at + 1]) if sizes[at] > EVIDENT and worse < DEEP * better else None
