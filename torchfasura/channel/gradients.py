"""Whether a gradient can reach the transmitter through a channel's effects."""

import torch
from torch import Tensor

from torchfasura.channel.rayleigh import RayleighChannel, gaussian
from torchfasura.core.errors import InputError
from torchfasura.core.state import run_reproducibly
from torchfasura.core.tensors import real_imag_pairs

LEAST_SHARE = (
    0.1  # of an effect's response to a change of the signal that its gradient must explain
)
STEP = 0.5  # of the signal: large, so that a quantiser's response is no matter of luck


def check_passes_gradients(channel: RayleighChannel, length: int, device: torch.device) -> None:
    """Refuse an effect whose gradient says next to nothing of how it responds to the signals.

    Asking for a gradient would not do: that of a quantiser exists, and is zero.
    """
    for effect in channel.effects:
        if not _follows_signals(RayleighChannel(channel.antennas, [effect]), length, device):  # type: ignore[list-item]
            raise InputError(
                f"{type(effect).__name__} passes no gradient, so the codebook cannot learn through "
                "it. Leave it out of the training conditions, give it a straight-through gradient "
                "as x + (f(x) - x).detach(), or freeze the codebook with requires_grad_(False)"
            )


def _follows_signals(channel: RayleighChannel, length: int, device: torch.device) -> bool:
    like = torch.empty(0, dtype=torch.complex64, device=device)
    signals, change = gaussian((2, 1, length), like, torch.Generator().manual_seed(0)) / length**0.5

    def received(step: Tensor | float) -> Tensor:
        with run_reproducibly(channel, device, 0), torch.enable_grad():
            generator = torch.Generator().manual_seed(1)
            return real_imag_pairs(channel(signals + step * change, 0.1 / length, generator))

    response, step = (received(STEP) - received(-STEP)).detach(), like.real.new_zeros(())
    try:
        with torch.enable_grad():
            (slope,) = torch.autograd.grad((received(step.requires_grad_()) * response).sum(), step)
    except RuntimeError:  # from NumPy, or from a result that was detached
        return False
    return bool(2 * STEP * slope >= LEAST_SHARE * response.square().sum())
