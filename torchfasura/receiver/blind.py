"""The number of users and the noise variance during decoding: as given, or else estimated."""

import torch
from torch import Tensor, nn

from torchfasura._compat import renamed_attributes
from torchfasura.core.fast_path import on_fast_path
from torchfasura.core.limits import MAX_USERS
from torchfasura.core.tensors import power
from torchfasura.scheme import Codebook
from torchfasura.stages.values import NOISE_FLOOR, Posterior

# A blind count misses the weakest users, so the receiver looks for more than it has counted: by
# this share of the users left, and by this number of users.
SPARE_SHARE = 0.05
SPARE_USERS = 4
# The lowest noise estimate, as a share of the residual's power. The noise is estimated as the
# difference of two powers, and a smaller difference is within their errors.
LEAST_NOISE_SHARE = 0.02
# Power above the noise variance counts as signal if it exceeds this many standard deviations of
# the measured power of noise alone.
SIGNAL_THRESHOLD = 20
# A mean channel gain in this range is taken to be 1. The range reaches further upwards, because a
# few users near an access point often raise the mean.
MIN_UNIT_GAIN = 0.25
MAX_UNIT_GAIN = 16.0
# The users are counted again once the residual's power falls below this share of its power at the
# last count, since weaker users may have become detectable.
RECOUNT_BELOW = 0.7


@renamed_attributes(
    found="decoded_users",
    wanted="users_to_search",
    census="user_counter",
    their_gain="undecoded_gain",
    counted_level="power_at_count",
)
class BlindEstimates:
    """Tracks each frame's number of users, noise variance and channel gain, from round to round.

    A value that the caller gave is used as it is. Otherwise the users are counted on the pilots,
    and the noise variance is the residual's power minus the power of the users not yet decoded.

    Args:
        codebook: The transmitters' codebook.
        user_counter: A `UserCounter`, or a module that is called in the same way.
        y: Complex `[..., n, M]`: the received samples.
        noise_variance: Real `[...]`, or None to estimate both it and the gain.
        users: int64 `[...]`, or None to estimate the number.
        any_gain: Do not assume that a given noise variance implies channels of unit mean gain.

    Attributes:
        gain: Real `[...]`: the mean channel gain, in the units of `y`.
        normalised: Complex `[..., n, M]`: `y`, scaled so that channels have unit mean gain.
        noise_variance: Real `[...]`: in the units of `normalised`.
        decoded_users: int64 `[...]`: the number of users decoded so far.
        counted_users: Real `[...]`: the latest count, including the users decoded before it.
        min_users: Real `[...]`: a lower bound on the number of users, for a cell-free array.
        extra_candidates: int64 `[...]`: how many more users to look for in a cell-free array.
        occupied: bool `[...]`: whether the frame holds more than noise.
        undecoded_gain: Real `[...]`: the mean gain of the users that the latest count detected.
        power_at_count: Real `[...]`: the residual's mean power at the latest count.

    The last three exist only if the noise variance or the number of users is estimated.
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
        self.codebook = codebook
        self.user_counter = user_counter
        self.given_noise = noise_variance
        self.given_users = users
        self.gain = y.real.new_ones(y.shape[:-2])
        self.decoded_users = torch.zeros_like(self.gain, dtype=torch.int64)
        self.counted_users = self.min_users = torch.zeros_like(self.gain)
        self.extra_candidates = self.decoded_users
        self.normalised = y.resolve_conj().contiguous()
        if any_gain and noise_variance is not None:
            self.gain = _estimate_gain(codebook, user_counter, y, noise_variance, users)
            y = self.normalised = self.normalised / self.gain.sqrt()[..., None, None]
            self.given_noise = noise_variance = noise_variance / self.gain
        if noise_variance is not None and users is not None:
            self.noise_variance = noise_variance
            return

        load = user_counter(codebook, y)
        if noise_variance is None:
            self.gain = load.gain
            self.normalised = self.normalised / load.gain.sqrt().view(*load.gain.shape, 1, 1)
        self.occupied = load.occupied
        self.counted_users = load.users
        self.undecoded_gain = load.gain / (self.gain if noise_variance is None else 1)
        self.power_at_count = _mean_power(self.normalised)
        if noise_variance is not None:
            # With more users than pilot samples no pilot stands out, but their power still shows.
            signal_power = self.power_at_count - noise_variance
            is_overloaded = ~load.occupied & _is_significant(signal_power, noise_variance, y)
            users_by_power = (signal_power * y.shape[-2]).clamp_max(MAX_USERS)
            self.counted_users = torch.where(is_overloaded, users_by_power, load.users)
            self.occupied = load.occupied | is_overloaded
        self._estimate_noise(self.power_at_count)

    def update(self, residual: Tensor, found: Tensor, posterior: Posterior | None = None) -> None:
        """Update the estimates after a round.

        Args:
            residual: Complex `[..., n, M]`: what the round's cancellation has left.
            found: int64 `[...]`: the number of users decoded in all rounds so far.
            posterior: The canceller's `Posterior`, which the cell-free canceller gives.
        """
        newly_decoded = found - self.decoded_users
        self.decoded_users = found
        if self.given_noise is not None and self.given_users is not None:
            return
        residual_power = _mean_power(residual)
        is_stale = residual_power < RECOUNT_BELOW * self.power_at_count
        if not on_fast_path(is_stale) or is_stale.any():
            # LMMSE cancellation leaves a remnant of each user, with a gain below σ².
            min_gain = self.noise_variance.clamp_min(NOISE_FLOOR)
            load = self.user_counter(self.codebook, residual, min_gain)
            self.counted_users = torch.where(is_stale, found + load.users, self.counted_users)
            self.undecoded_gain = torch.where(is_stale, load.gain, self.undecoded_gain)
            self.power_at_count = torch.where(is_stale, residual_power, self.power_at_count)
        if posterior is None:
            self._estimate_noise(residual_power)
            return
        # The count misses users who reach only a few antennas, so the search is kept wide for as
        # long as rounds decode new users.
        self.min_users = found + newly_decoded / 2
        self.extra_candidates = newly_decoded + found // 8
        self._estimate_noise(residual_power, posterior.kept)

    def withdraw(self, doubted: Tensor) -> None:
        """Stop counting `doubted [...]` decoded users, whose messages had too low a confidence."""
        # The wide search in a cell-free array also decodes false messages, which raised the count.
        self.counted_users = self.counted_users - doubted * (self.min_users > 0)
        self.decoded_users = self.decoded_users - doubted
        self.min_users = self.min_users - doubted

    @property
    def users(self) -> Tensor:
        """int64 `[...]`: the given or estimated number of all users, decoded or not."""
        if self.given_users is not None:
            return self.given_users
        estimate = self.counted_users.maximum(self.min_users).round().long() * self.occupied
        return torch.maximum(estimate, self.decoded_users)

    @property
    def users_to_search(self) -> Tensor:
        """int64 `[...]`: how many users the next round looks for, with a margin on an estimate."""
        undecoded = self.users - self.decoded_users
        if self.given_users is not None:
            return undecoded
        with_margin = (undecoded * (1 + SPARE_SHARE)).long() + SPARE_USERS + self.extra_candidates
        return torch.minimum(with_margin, MAX_USERS - self.decoded_users) * self.occupied

    def _estimate_noise(self, residual_power: Tensor, noise_share: Tensor | None = None) -> None:
        """Set `noise_variance` to the given value, or else estimate it from `residual_power [...]`.

        The undecoded users' power is subtracted. The rest is divided by `noise_share [...]`, the
        share of the noise that is left after fitting the decoded users' channels. By default that
        is the share for LMMSE cancellation of D users, `1 − D/(n·(1 + σ²))`.
        """
        if self.given_noise is not None:
            self.noise_variance = self.given_noise
            return
        length = self.codebook.scheme.channel_uses
        undecoded_users = (self.counted_users - self.decoded_users).clamp_min(0)
        undecoded_power = undecoded_users * self.undecoded_gain / length
        noise = torch.maximum(residual_power - undecoded_power, LEAST_NOISE_SHARE * residual_power)
        if noise_share is None:
            noise_share = 1 - self.decoded_users / (1 + noise) / length
        self.noise_variance = noise / noise_share.clamp_min(0.1)


def _estimate_gain(
    codebook: Codebook, counter: nn.Module, y: Tensor, noise_variance: Tensor, users: Tensor | None
) -> Tensor:
    """Return the mean channel gain `[...]` of `y` where it is clearly far from 1, and else 1.

    The gain comes from the power above the noise if `users` is given, and else from the `counter`.
    """
    signal_power = _mean_power(y) - noise_variance.detach()
    if users is None:
        gain = counter(codebook, y).gain
    else:
        gain = signal_power * y.shape[-2] / users.clamp_min(1)
    is_far_from_one = (gain < MIN_UNIT_GAIN) | (gain > MAX_UNIT_GAIN)
    return torch.where(is_far_from_one & _is_significant(signal_power, noise_variance, y), gain, 1)


def _is_significant(signal_power: Tensor, noise_variance: Tensor, y: Tensor) -> Tensor:
    """Return bool `[...]`: where the power above the noise is too large to be a chance fluctuation.

    The mean power of the n·M samples of `y [..., n, M]` has a standard deviation of `σ²/√(n·M)`
    under noise alone.
    """
    return signal_power > SIGNAL_THRESHOLD * noise_variance / y.shape[-2:].numel() ** 0.5


def _mean_power(samples: Tensor) -> Tensor:
    """Return the mean power `[...]` of `samples [..., n, M]`, without a gradient."""
    return power(samples.detach()).mean((-2, -1))
