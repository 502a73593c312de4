"""The number of users and the noise variance during decoding: as given, or else estimated."""

import torch
from torch import Tensor, nn

from torchfasura._compat import renamed_attributes
from torchfasura.core.fast_path import on_fast_path
from torchfasura.core.limits import MAX_USERS
from torchfasura.core.tensors import power
from torchfasura.scheme import Codebook
from torchfasura.stages.values import NOISE_FLOOR, Posterior

SPARE_SHARE, SPARE_USERS = 0.05, 4  # looked for beyond a blind count, which misses the weakest
LEAST_NOISE_SHARE = 0.02  # of the power: below this, a difference of estimates means nothing
EVIDENT = 20  # standard deviations of the power of noise alone
FAR_GAIN = 4.0  # below 1, and its square above, where a few near users often take it
RECOUNT_BELOW = 0.7  # of the power at the last count: weaker users may have come into view


@renamed_attributes(census="user_counter")
class BlindEstimates:
    """What is known of each frame `[...]`. Without a noise variance, it also sets the scale.

    With `any_gain`, a told noise variance does not imply channels of unit mean gain.

    Attributes:
        gain: Mean channel gain in the units of `y`.
        normalised: `y` at unit mean gain.
        noise_variance: In the units of `normalised`.
    """

    def __init__(
        self,
        codebook: Codebook,
        user_counter: nn.Module,
        y: Tensor,
        noise_variance: Tensor | None,
        users: Tensor | None,
        any_gain: bool = False,
    ) -> None:
        self.codebook, self.user_counter = codebook, user_counter
        self.given_noise, self.given_users = noise_variance, users
        self.gain = y.real.new_ones(y.shape[:-2])
        self.found = torch.zeros_like(self.gain, dtype=torch.int64)
        self.counted = self.least = torch.zeros_like(self.gain)
        self.unseen = self.found
        self.normalised = y.resolve_conj().contiguous()
        if any_gain and noise_variance is not None:
            self.gain = _evident_gain(codebook, user_counter, y, noise_variance, users)
            y = self.normalised = self.normalised / self.gain.sqrt()[..., None, None]
            self.given_noise = noise_variance = noise_variance / self.gain
        if noise_variance is not None and users is not None:
            self.noise_variance = noise_variance
            return
        load = user_counter(codebook, y)
        if noise_variance is None:
            self.gain = load.gain
            self.normalised = self.normalised / load.gain.sqrt().view(*load.gain.shape, 1, 1)
        self.occupied, self.counted = load.occupied, load.users
        self.their_gain = load.gain / (self.gain if noise_variance is None else 1)
        self.counted_level = _level(self.normalised)
        if noise_variance is not None:
            # More users than pilot samples hide each other, but their power still shows.
            excess, samples = self.counted_level - noise_variance, y.shape[-2:].numel()
            hidden = ~load.occupied & (excess > EVIDENT * noise_variance / samples**0.5)
            by_power = (excess * y.shape[-2]).clamp_max(MAX_USERS)
            self.counted = torch.where(hidden, by_power, load.users)
            self.occupied = load.occupied | hidden
        self._estimate_noise(self.counted_level)

    def update(self, residual: Tensor, found: Tensor, posterior: Posterior | None = None) -> None:
        """Take in a round's residual, how many users are now decoded, and any `posterior`."""
        new, self.found = found - self.found, found
        if self.given_noise is not None and self.given_users is not None:
            return
        level = _level(residual)
        stale = level < RECOUNT_BELOW * self.counted_level
        if not on_fast_path(stale) or stale.any():
            # The canceller leaves a trace of each user, which is fainter than the noise it assumed.
            faintest = self.noise_variance.clamp_min(NOISE_FLOOR)
            load = self.user_counter(self.codebook, residual, faintest)
            self.counted = torch.where(stale, found + load.users, self.counted)
            self.their_gain = torch.where(stale, load.gain, self.their_gain)
            self.counted_level = torch.where(stale, level, self.counted_level)
        if posterior is not None:  # which also serves users too local for the count to hear
            self.least, self.unseen = found + new / 2, new + found // 8
        self._estimate_noise(level, None if posterior is None else posterior.kept)

    def withdraw(self, doubted: Tensor) -> None:
        """Take back some of the users found."""
        # The search for local users also finds false words, which must not count.
        self.counted = self.counted - doubted * (self.least > 0)
        self.found, self.least = self.found - doubted, self.least - doubted

    @property
    def users(self) -> Tensor:
        """int64: everyone, decoded or not."""
        if self.given_users is not None:
            return self.given_users
        return torch.maximum(
            self.counted.maximum(self.least).round().long() * self.occupied, self.found
        )

    @property
    def wanted(self) -> Tensor:
        """int64: how many more to look for."""
        left = self.users - self.found
        if self.given_users is not None:
            return left
        wanted = (left * (1 + SPARE_SHARE)).long() + SPARE_USERS + self.unseen
        return torch.minimum(wanted, MAX_USERS - self.found) * self.occupied

    def _estimate_noise(self, level: Tensor, kept: Tensor | None = None) -> None:
        """`kept` is the share of the noise that fitting the decoded users' channels has left."""
        if self.given_noise is not None:
            self.noise_variance = self.given_noise
            return
        length = self.codebook.scheme.channel_uses
        unheard = (self.counted - self.found).clamp_min(0) * self.their_gain / length
        noise = torch.maximum(level - unheard, LEAST_NOISE_SHARE * level)
        kept = 1 - self.found / (1 + noise) / length if kept is None else kept
        self.noise_variance = noise / kept.clamp_min(0.1)


def _evident_gain(
    codebook: Codebook, counter: nn.Module, y: Tensor, noise_variance: Tensor, users: Tensor | None
) -> Tensor:
    """The mean gain `[...]` where the samples show that it is far from 1, and elsewhere 1."""
    excess, samples = _level(y) - noise_variance.detach(), y.shape[-2:].numel()
    gain = counter(codebook, y).gain if users is None else excess * y.shape[-2] / users.clamp_min(1)
    is_far = (gain < 1 / FAR_GAIN) | (gain > FAR_GAIN**2)
    return torch.where(is_far & (excess > EVIDENT * noise_variance / samples**0.5), gain, 1)


def _level(samples: Tensor) -> Tensor:
    return power(samples.detach()).mean((-2, -1))
