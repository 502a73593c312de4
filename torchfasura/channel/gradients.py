"""Whether a gradient can reach the transmitter through a channel's effects."""

import torch
from torch import Tensor

from torchfasura.channel.rayleigh import RayleighChannel, gaussian
from torchfasura.core.errors import InputError
from torchfasura.core.state import run_reproducibly
from torchfasura.core.tensors import real_imag_pairs

# The least fraction of an effect's response to a change of the signal that its gradient must
# predict.
MIN_EXPLAINED_FRACTION = 0.1
# The size of that change, relative to the signal. It is large, so that a quantiser is sure to
# respond.
PERTURBATION = 0.5


def check_passes_gradients(channel: RayleighChannel, length: int, device: torch.device) -> None:
    """Raise `InputError` if an effect's gradient does not predict its response to the signals.

    Each effect is tried alone, on a random signal of `length` samples. Checking that a gradient
    exists would not be enough, since a quantiser's gradient exists and is zero.
    """
    for effect in channel.effects:
        if not _has_useful_gradient(RayleighChannel(channel.antennas, [effect]), length, device):  # type: ignore[list-item]
            raise InputError(
                f"{type(effect).__name__} passes no gradient, so the codebook cannot learn through "
                "it. Leave it out of the training conditions, give it a straight-through gradient "
                "as x + (f(x) - x).detach(), or freeze the codebook with requires_grad_(False)"
            )


def _has_useful_gradient(channel: RayleighChannel, length: int, device: torch.device) -> bool:
    """Return True if the channel's gradient roughly agrees with a finite difference."""
    like = torch.empty(0, dtype=torch.complex64, device=device)
    draws = gaussian((2, 1, length), like, torch.Generator().manual_seed(0))
    signals, direction = draws / length**0.5

    def receive(step: Tensor | float) -> Tensor:
        """Send `signals + step·direction`, with the same fading and noise in every call."""
        with run_reproducibly(channel, device, 0), torch.enable_grad():
            generator = torch.Generator().manual_seed(1)
            return real_imag_pairs(channel(signals + step * direction, 0.1 / length, generator))

    response = (receive(PERTURBATION) - receive(-PERTURBATION)).detach()
    step = like.real.new_zeros(())
    try:
        with torch.enable_grad():
            (slope,) = torch.autograd.grad((receive(step.requires_grad_()) * response).sum(), step)
    except RuntimeError:  # The effect has used NumPy, or has detached its result.
        return False
    return bool(2 * PERTURBATION * slope >= MIN_EXPLAINED_FRACTION * response.square().sum())
