"""The quasi-static Rayleigh channel, and the hooks through which effects change it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

from torchfasura.core.checks import for_each_frame
from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.limits import MAX_ANTENNAS
from torchfasura.core.plain import as_list, from_numpy
from torchfasura.core.tensors import plain_settings
from torchfasura.scheme.grid import GridLike, ResourceGrid


class Effect(nn.Module):
    """A departure from the ideal channel. Override any of the three methods.

    Draw randomness only from `generator`, on its device, so that a frame can be made again.
    """

    def on_signals(self, signals: Tensor, generator: Generator | None) -> Tensor:
        """Change what the users send, `[..., K, n]`."""
        return signals

    def on_channels(self, channels: Tensor, generator: Generator | None) -> Tensor:
        """Change the channel matrix, `[..., K, M]`."""
        return channels

    def on_received(self, received: Tensor, generator: Generator | None) -> Tensor:
        """Change the samples after the noise is added, `[..., n, M]`."""
        return received

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in plain_settings(self).items())


class Fading(Effect):
    """Takes the place of Rayleigh fading, with a channel that changes over an OFDM grid."""

    def __init__(self, grid: GridLike = None) -> None:
        super().__init__()
        self.grid = ResourceGrid.of(grid)

    def responses(self, like: Tensor, generator: Generator | None) -> Iterator[Tensor]:
        """For channels like `[K, M]`, a few users at a time: complex `[users, cells, M]`."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, {self.grid}"

    def superpose(
        self, signals: Tensor, gains: Tensor, generator: Generator | None
    ) -> "Propagation":
        """One frame's `signals [K, n]` with `gains [K, M]`. The channels are the grid's middle."""
        grid, cells = self.grid, self.grid.cells.to(signals.device)
        grid.check_fits(signals.shape[-1])
        placed, middles = signals.index_select(-1, cells.argsort()) * gains[:, :1], [gains[:0]]
        received, done = gains.new_zeros(len(cells), gains.shape[-1]), 0
        for piece in self.responses(gains, generator):
            received += (placed[done : done + len(piece)].unsqueeze(-1) * piece).sum(0)
            middle = grid.symbols // 2 * grid.subcarriers + grid.subcarriers // 2
            middles, done = [*middles, piece[:, middle].clone()], done + len(piece)
        return Propagation(received.index_select(0, cells), torch.cat(middles) * gains)


class Propagation(NamedTuple):
    """The received samples `[..., n, M]`, and the true channels `[..., K, M]`."""

    received: Tensor
    channels: Tensor


class RayleighChannel(nn.Module):
    """`Y = XH + Z`, with H i.i.d. CN(0, 1) and Z i.i.d. CN(0, σ²), then `effects` in order."""

    def __init__(self, antennas: int = 50, effects: Sequence[Effect] = ()) -> None:
        super().__init__()
        check_integer("antennas", antennas, 1, MAX_ANTENNAS)
        for effect in (effects := as_list(effects)):
            if not isinstance(effect, Effect):
                raise InputError(
                    f"{type(effect).__name__} must subclass torchfasura.channel.Effect"
                )
        if sum(isinstance(effect, Fading) for effect in effects) > 1:
            raise InputError("two of the effects each take the place of Rayleigh fading: keep one")
        self.antennas, self.effects = antennas, nn.ModuleList(effects)

    def forward(
        self, signals: Tensor, noise_variance: float | Tensor, generator: Generator | None = None
    ) -> Tensor:
        """Complex signals `[..., K, n]` to received samples `[..., n, M]`."""
        return self.propagate(signals, noise_variance, generator).received

    def propagate(
        self, signals: Tensor, noise_variance: float | Tensor, generator: Generator | None = None
    ) -> Propagation:
        """As `forward`, with the channels too. Effects do not change the noise that is drawn."""
        signals = from_numpy(signals)
        if not signals.is_complex() or signals.ndim < 2:
            raise InputError(
                f"signals must be complex [..., users, samples], got {signals.dtype} "
                f"{list(signals.shape)}"
            )
        *frames, users, length = signals.shape
        deviation = for_each_frame("noise_variance", noise_variance, signals, 1e30).sqrt()
        noise = gaussian((*frames, length, self.antennas), signals, generator)
        channels = gaussian((*frames, users, self.antennas), signals, generator)
        effects = [effect for effect in self.effects if isinstance(effect, Effect)]
        fading = next((effect for effect in effects if isinstance(effect, Fading)), None)
        channels = channels if fading is None else torch.ones_like(channels)
        for effect in effects:
            signals = effect.on_signals(signals, generator)
            channels = effect.on_channels(channels, generator)
        clean, channels = _superpose(signals, channels, fading, generator)
        received = clean + deviation.view(*frames, 1, 1) * noise
        for effect in effects:
            received = effect.on_received(received, generator)
        return Propagation(received, channels)


def _superpose(
    signals: Tensor, channels: Tensor, fading: Fading | None, generator: Generator | None
) -> Propagation:
    if fading is None:
        return Propagation(signals.mT @ channels, channels)
    if (channels != channels[..., :1]).any():
        raise InputError(
            f"{type(fading).__name__} has its own antennas, so another effect may change only each "
            "user's gain, as PowerSpread does"
        )
    if signals.ndim == 2:
        return fading.superpose(signals, channels, generator)
    frames = [_superpose(*pair, fading, generator) for pair in zip(signals, channels, strict=True)]
    return Propagation(*map(torch.stack, zip(*frames, strict=True)))


def gaussian(shape: Sequence[int], like: Tensor, generator: Generator | None) -> Tensor:
    """Unit-variance Gaussians, real or complex as `like` is, drawn on the generator's device."""
    device = like.device if generator is None else generator.device
    return torch.randn(*shape, generator=generator, dtype=like.dtype, device=device).to(like.device)


def uniform(shape: Sequence[int], like: Tensor, generator: Generator | None) -> Tensor:
    """Real values from [0, 1), drawn on the generator's device."""
    device, dtype = like.device if generator is None else generator.device, like.real.dtype
    return torch.rand(tuple(shape), generator=generator, dtype=dtype, device=device).to(like.device)
