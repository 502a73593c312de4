"""What is left of a frame when its messages are taken out, and whether that is too much."""

import torch
from torch import Tensor

from torchfasura.core.linalg import gram, solve_regularised
from torchfasura.core.tensors import power
from torchfasura.radio.acquisition.pilot_detection import sight
from torchfasura.scheme import Codebook, correlate, mix

MARGIN = 1.5  # on the smallest singular value of noise, in its deviations
LEAST_EXCESS = 0.03  # of the residual
MUCH_UNEXPLAINED = 0.15
FAR_FEWER, COUNT_ERROR = 0.75, 2  # of the users counted, and users by which the count may be off


def shortfall(
    codebook: Codebook, y: Tensor, signals: Tensor, users: int, is_told: bool, noise: float | None
) -> tuple[float, str]:
    """The `unexplained_share`, and a phrase on what shows that messages may be missing, if any."""
    residual, found, complaints = residual_of(y, signals), len(signals), []
    share = unexplained_share(y, residual, found, noise)
    # A blind count takes faint traces for users, so something else must bear it out.
    if found < FAR_FEWER * users - COUNT_ERROR and (
        is_told or share > MUCH_UNEXPLAINED or sight(codebook, residual).is_frame
    ):
        complaints.append(f"gave {found} messages for {users} users")
    if share > MUCH_UNEXPLAINED:
        complaints.append(f"leaves {share:.0%} of its signal unexplained")
    return share, ", and ".join(complaints)


def residual_of(y: Tensor, signals: Tensor) -> Tensor:
    """`y [n, M]` less the best fit of `signals [D, n]`."""
    channels = solve_regularised(gram(signals), y.real.new_tensor(1e-5), correlate(signals, y))
    return y - mix(signals, channels)


def unexplained_share(
    y: Tensor, residual: Tensor, fitted: int, noise_variance: float | None
) -> float:
    """Of the power in `y [n, M]` beyond the noise, what `fitted` signals have left. It errs low.

    Noise is the same in all directions, and users are not. So the weakest direction of the
    residual bounds the noise, unless a told `noise_variance` is lower still.
    """
    totals, residual = power(y).mean(0).cpu(), residual.cpu().to(torch.complex128)
    totals, residual = totals[totals > 0], residual[:, totals > 0]
    levels = power(residual).sum(0) / max(len(y) - fitted, 1)
    if not (len(levels) and levels.all()):
        return 0.0
    # Noise that comes and goes, as after zero padding, is worth fewer samples.
    rows = (power(residual) / levels).mean(1)
    evenness = float(rows.mean().square() / rows.square().mean()) * (1 + 1 / len(levels))
    freedom = (len(y) - fitted) * min(evenness, 1.0)
    if (antennas := int(min(len(levels), freedom // 8))) < 1:
        return 0.0
    levelled = (residual / levels.sqrt())[:, :antennas]
    weakest = float(torch.linalg.eigvalsh(levelled.mH @ levelled / (len(y) - fitted))[0])
    noise = weakest / (1 - (antennas**0.5 + MARGIN) / freedom**0.5) ** 2
    if noise_variance is not None:
        chance = 5 / (freedom * len(levels)) ** 0.5
        noise = min(noise, (1 + chance) * noise_variance / float(levels.mean()))
    total = float((totals / levels).mean())
    return min((1 - noise) / max(total - noise, 1e-30), 1.0) if noise < 1 - LEAST_EXCESS else 0.0
