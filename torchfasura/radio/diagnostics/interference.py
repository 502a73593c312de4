"""Messages that a receiver has fitted to interference.

Confidence takes what is left of a frame for noise that is the same in all directions. Interference
from a few directions gives some of the 2^B words far more energy than such noise could.
"""

import torch
from scipy.special import betainc
from torch import Tensor

from torchfasura.core.linalg import gram
from torchfasura.core.tensors import energy, power
from torchfasura.scheme import correlate, mix
from torchfasura.stages.user_counter import antennas_in_use

FEW_DIRECTIONS = 0.7  # of those that noise would fill
RIDGE = 1e-5


def impostors(y: Tensor, signals: Tensor, message_bits: int) -> Tensor:
    """Which of `signals [D, n]` may owe their place in `y [n, M]` to directional interference.

    The weakest words are impostors if together they fit no better than as many that were each the
    best of 2^B, and if the frame without the other words fills few directions.
    """
    y = y[:, y.any(0)]
    y = _levelled(y[:, : antennas_in_use(y, len(y))])
    (length, antennas), found = y.shape, torch.zeros(len(signals), dtype=torch.bool)
    if not (antennas and 0 < len(signals) < length - antennas):
        return found
    order, added, residual = _weakest_first(y, signals)
    surplus = _surprise_bits(added, residual) - message_bits
    doubted = int(torch.nn.functional.pad(surplus, (1, 0)).cumsum(0).argmin())
    filled = antennas * length / (antennas + length)
    is_directional = _directions(torch.cat([residual, added[:doubted]])) < FEW_DIRECTIONS * filled
    found[order[:doubted]] = is_directional
    return found


def _weakest_first(y: Tensor, signals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The words' order, what each adds `[D, M]` to the fit of all stronger ones, and the rest."""
    products, correlations = (
        each.cpu().to(torch.complex128) for each in (gram(signals), correlate(signals, y))
    )
    inverse = torch.cholesky_inverse(_root(products))
    channels = inverse @ correlations
    residual = (y - mix(signals, channels.to(y))).cpu().to(torch.complex128)
    strengths = energy(_whitened(channels, residual)) / inverse.diagonal().real
    order = strengths.argsort(descending=True)
    root = _root(products[order][:, order])
    added = torch.linalg.solve_triangular(root, correlations[order], upper=False)
    return order.flip(0), added.flip(0), residual


def _surprise_bits(added: Tensor, residual: Tensor) -> Tensor:
    """How rarely a word that nobody sent would add as much to the fit as each row of `added`.

    Each is set against the residual and the rows before it. Its share in their span follows a Beta
    law, from whatever directions their power comes.
    """
    (length, antennas), count = residual.shape, len(added)
    rows = _whitened(added, residual)
    gains = torch.linalg.cholesky(torch.eye(count) + rows @ rows.mH).diagonal().real.square()
    freedom = length - count + 1 + torch.arange(count) - antennas
    chances = betainc(freedom.numpy(), antennas, (1 / gains).clamp_max(1).numpy())
    return -torch.from_numpy(chances).log2()


def _directions(samples: Tensor) -> float:
    """How many of equal power would give the antennas as much correlation."""
    levelled = _levelled(samples)
    return samples.shape[1] ** 2 / max(float(power(levelled.mH @ levelled / len(samples)).sum()), 1)


def _levelled(samples: Tensor) -> Tensor:
    return samples * power(samples).mean(0).clamp_min(1e-30).rsqrt()


def _whitened(rows: Tensor, residual: Tensor) -> Tensor:
    root = _root(residual.mH @ residual)
    return torch.linalg.solve_triangular(root.mH, rows, upper=True, left=False)


def _root(products: Tensor) -> Tensor:
    root: Tensor = torch.linalg.cholesky(products + RIDGE * torch.eye(len(products)))
    return root
