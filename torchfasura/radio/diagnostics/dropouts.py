"""Finding the point in a frame at which the users' signals break off, as when samples are lost."""

import torch
from torch import Tensor

from torchfasura.core.tensors import energy, power
from torchfasura.radio.acquisition.pilot_detection import detect_pilots
from torchfasura.scheme import Codebook, ResourceGrid, correlate

MAX_USERS = 64  # How many of the strongest users are followed through the frame.
MIN_STEP_DEVIATIONS = 7.0  # The smallest step in the fit that counts, in standard deviations.
MAX_FIT_RATIO = 0.4  # The most that the fit on a step's worse side may be, over the better side's.
MIN_SIDE_SHARE = 0.03  # The least share of the values that must lie on each side of a step.


@torch.no_grad()
def find_dropout(codebook: Codebook, frame: Tensor, grid: ResourceGrid | None) -> int | None:
    """Return the time sample at which the users' signals in `frame [n, M]` break off, or None.

    The detected users' signals fit the frame well on one side of that sample, and badly on the
    other. The pilots are tested first. Without OFDM they fill only the frame's beginning, so the
    spread data is tested too.
    """
    scheme = codebook.scheme
    detection = detect_pilots(codebook, frame)
    indices = detection.indices[:MAX_USERS]
    if not detection.is_frame or not len(indices):
        return None
    pilots = codebook.pilots(indices)
    pilot_fits = _fit_of_pilot_samples(pilots, detection.basis)
    rows = torch.arange(scheme.pilot_length)
    if grid is not None:
        return _find_step(pilot_fits, grid.symbol_starts[grid.cells[rows] // grid.subcarriers])
    dropout = _find_step(pilot_fits, rows)
    if dropout is not None or scheme.spreading_length == 1:
        return dropout
    symbol_starts = scheme.pilot_length + scheme.spreading_length * torch.arange(scheme.symbols)
    return _find_step(_fit_of_symbols(pilots, codebook.spreading(indices), frame), symbol_starts)


def _fit_of_pilot_samples(pilots: Tensor, basis: Tensor) -> Tensor:
    """Return what each sample `[n_p]` adds to the energy of `pilots [C, n_p]` in `basis [n_p, M]`.

    A sample's product with itself is left out, so that the fit is about 0 where no pilot is sent.
    """
    fits = ((pilots.mT @ correlate(pilots, basis)) * basis.conj()).real.sum(-1)
    return (fits - power(pilots).sum(0) * energy(basis)).cpu()


def _fit_of_symbols(pilots: Tensor, sequences: Tensor, frame: Tensor) -> Tensor:
    """Return how well each data symbol `[T]` of `frame [n, M]` lies along the users' sequences.

    The data is not known, but after a matched filter from its `pilots [C, n_p]` each user's chips
    are a multiple of its `sequences [C, T, L]`. The fit is the mean share of the chips' energy
    along the sequence, less the 1/L that chance gives.
    """
    pilot_length = pilots.shape[-1]
    symbols, spreading_length = sequences.shape[-2:]
    normalised = (frame / power(frame).mean(0).sqrt().clamp_min(1e-30)).to(pilots)
    channels = correlate(pilots, normalised[:pilot_length])
    chips = (channels.conj() @ normalised[pilot_length:].mT).unflatten(-1, (symbols, -1))
    shares = power((sequences.conj() * chips).sum(-1)) / (energy(sequences) * energy(chips))
    return shares.nan_to_num(0).mean(0).cpu() - 1 / spreading_length


def _find_step(fits: Tensor, times: Tensor) -> int | None:
    """Return the time at which the mean of `fits [N]`, taken at `times [N]`, steps up or down.

    Every split into an earlier and a later part is tried. Returns None unless the best split is
    both significant and deep.
    """
    times, order = times.sort()
    fits = fits[order]
    count = len(fits)
    sums = fits.double().cumsum(0)
    counts_before = torch.arange(1, count)
    counts_after = count - counts_before
    means_before = sums[:-1] / counts_before
    means_after = (sums[-1] - sums[:-1]) / counts_after
    deviation = fits.diff().square().mean().div(2).sqrt().clamp_min(1e-30)
    standard_errors = deviation * (1 / counts_before + 1 / counts_after).sqrt()
    z_scores = (means_before - means_after).abs() / standard_errors
    is_allowed = counts_before.minimum(counts_after) >= MIN_SIDE_SHARE * count
    split = int((z_scores * is_allowed).argmax())
    worse, better = sorted([float(means_before[split]), float(means_after[split])])
    if z_scores[split] > MIN_STEP_DEVIATIONS and worse < MAX_FIT_RATIO * better:
        return int(times[split + 1])
    return None
