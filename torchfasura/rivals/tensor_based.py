"""Tensor-based modulation (Decurninge, Land and Guillaud), at sizes inferred from its curve.

The decomposition and the BCH decoder are our own. TensorLy's `parafac` has no momentum and needs
more iterations, and `galois` takes longer to start than a frame takes to decode.
"""

import math

import torch
from torch import Tensor, nn

from torchfasura.core.errors import check_integer, check_number
from torchfasura.core.linalg import gram, solve_regularised
from torchfasura.core.modules import format_arguments
from torchfasura.core.tensors import energy, equal_rows, power
from torchfasura.rivals.bch import PARITY_BITS, Bch
from torchfasura.rivals.cube_split import CubeSplit, CubeSplitDemapper
from torchfasura.rivals.decomposition import Decomposition, Factors, kronecker_rows
from torchfasura.scheme import correlate, mix
from torchfasura.scheme.system import FrameByFrame
from torchfasura.stages.values import NOISE_FLOOR

# The number of rank-one terms that are fitted beyond the number of users left.
EXTRA_TERMS = 2
# The least fraction of a term's energy that an accepted word must explain.
MIN_FIT = 0.5
# The least ratio of that fraction after BCH correction to the fraction before it.
MIN_FIT_RATIO = 0.9
# The amplitude, relative to a mean user's, below which the ridge has shrunk a term to nothing.
MIN_TERM_AMPLITUDE = 0.05


class TensorModulator(nn.Module):
    """The transmitter of tensor-based modulation: the signal is `x₁ ⊗ x₂`.

    A message and its 14 BCH parity bits are split in two, and each part picks a `CubeSplit` vector.

    Args:
        lengths: Entries of `x₁` and `x₂`. Their product is n, the samples in a frame.
        bits: Coded bits on each vector. Their sum less 14 is B, the bits in a message.
    """

    extra_repr = format_arguments

    def __init__(self, lengths: tuple[int, int], bits: tuple[int, int]) -> None:
        super().__init__()
        self.code = Bch(sum(bits) - PARITY_BITS)
        self.first, self.second = map(CubeSplit, lengths, bits)

    @property
    def lengths(self) -> tuple[int, int]:
        """The entries of `x₁` and of `x₂`."""
        return self.first.length, self.second.length

    @property
    def bits(self) -> tuple[int, int]:
        """The coded bits that `x₁` and `x₂` carry."""
        return self.first.bits, self.second.bits

    def forward(self, messages: Tensor) -> Tensor:
        """Modulate uint8 messages `[K, B]` to complex signals `[K, n]` of unit energy."""
        return kronecker_rows(*self.vectors(self.code(messages)))

    def vectors(self, words: Tensor) -> tuple[Tensor, Tensor]:
        """Map BCH codewords `[K, B + 14]` to `x₁ [K, lengths[0]]` and `x₂ [K, lengths[1]]`."""
        return self.first(words[:, : self.first.bits]), self.second(words[:, self.first.bits :])


class TensorBased(FrameByFrame):
    """Tensor-based modulation with its receiver, as a `System`. It has no pilot.

    A frame is `Y = Σ_k x₁_k ⊗ x₂_k ⊗ h_k + Z`. Each round decomposes the residual into rank-one
    terms, demaps them, keeps the words that the BCH code and the fit confirm, and cancels those.

    Args:
        lengths: Entries of `x₁` and `x₂`. Their product is n, the samples in a frame.
        bits: Coded bits on each vector. Their sum less 14 is B, the bits in a message.
        ridge: Sets the decomposition's ridge, `M^(2/3)·(ridge·K/n + σ²/4)` for K users left.
        max_rounds: The most rounds for a frame, each of 20 iterations.
    """

    extra_repr = format_arguments

    def __init__(
        self,
        lengths: tuple[int, int] = (64, 50),
        bits: tuple[int, int] = (62, 48),
        ridge: float = 1.7,
        max_rounds: int = 30,
    ) -> None:
        super().__init__(sum(bits) - PARITY_BITS, math.prod(lengths))
        check_number("ridge", ridge, 1e-3, 1e3)
        check_integer("max_rounds", max_rounds, 1, 1000)
        self.lengths = lengths
        self.bits = bits
        self.ridge = ridge
        self.max_rounds = max_rounds
        self.modulator = TensorModulator(lengths, bits)
        self.decomposition = Decomposition()
        constellations = self.modulator.first, self.modulator.second
        self.demappers = nn.ModuleList(map(CubeSplitDemapper, constellations))

    def transmit(self, messages: Tensor) -> Tensor:
        """Modulate uint8 messages `[K, B]` to complex signals `[K, n]` of unit energy."""
        return self.modulator(messages)

    def decode(self, y: Tensor, noise_variance: float, users: int) -> Tensor:
        """Decode one frame `y [n, M]` to uint8 messages `[D, B]`, with D at most `users`.

        It stops early once more than half the users are decoded and three rounds have added none.
        """
        noise = max(noise_variance, NOISE_FLOOR)
        generator = torch.Generator().manual_seed(0)
        antennas = y.shape[-1]
        known = y.new_zeros(0, self.message_bits, dtype=torch.uint8)
        residual = y
        factors = earlier = Factors(*(y.new_zeros(0, size) for size in (*self.lengths, antennas)))
        rounds_without_gain = 0
        for _ in range(self.max_rounds):
            remaining = users - len(known)
            if not remaining or (rounds_without_gain >= 3 and remaining < users / 2):
                break
            factors, earlier = _resize_factors(factors, earlier, remaining + EXTRA_TERMS, generator)
            ridge = antennas ** (2 / 3) * (self.ridge * remaining / self.channel_uses + noise / 4)
            factors, earlier = self.decomposition(
                residual, factors, earlier, y.real.new_tensor(ridge)
            )
            messages, passed = self._demap(factors)
            rounds_without_gain += 1
            if passed.any():
                known = torch.cat([known, messages[passed][:remaining]])
                known = self._recheck_messages(*self._prune_and_cancel(y, known, noise))
                known, _, residual = self._prune_and_cancel(y, known, noise)
                if len(known) > users - remaining:
                    rounds_without_gain = 0
            term_powers = math.prod(energy(factor) for factor in factors) / antennas
            continues = ~passed & (term_powers > MIN_TERM_AMPLITUDE**2)
            factors = Factors(*(factor[continues] for factor in factors))
            earlier = Factors(*(factor[continues] for factor in earlier))
        return known

    def _demap(self, factors: Factors) -> tuple[Tensor, Tensor]:
        """Demap each of C terms to a message `[C, B]`, and decide whether to accept it, `[C]`.

        The BCH decoder accepts a third of random words. So the word must also fit its term, and
        nearly as well as the bits did before they were corrected.
        """
        hard_bits = torch.cat(
            [demap(factor) for demap, factor in zip(self.demappers, factors, strict=False)], -1
        )
        words, correctable = self.modulator.code.correct(hard_bits)
        fit, hard_fit = (self._fit_fraction(bits, factors) for bits in (words, hard_bits))
        passed = correctable & (fit > MIN_FIT) & (fit > MIN_FIT_RATIO * hard_fit)
        return words[:, : self.message_bits], passed

    def _fit_fraction(self, words: Tensor, factors: Factors) -> Tensor:
        """The fraction `[C]` of each term's energy along the signal of its `words [C, B + 14]`."""
        first, second = (
            power((sent.conj() * estimate).sum(-1)) / energy(estimate)
            for sent, estimate in zip(self.modulator.vectors(words), factors, strict=False)
        )
        return first * second

    def _prune_and_cancel(
        self, y: Tensor, messages: Tensor, noise: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Fit the channels of all `messages` to `y [n, M]` by LMMSE, and cancel the credible ones.

        Duplicates are dropped. So is a message whose log-likelihood ratio against noise alone is at
        most `B·log 2`. Returns the remaining messages `[D, B]`, their channels `[D, M]`, and the
        residual `[n, M]`.
        """
        messages = messages[~equal_rows(messages, messages).tril(-1).any(-1)]
        signals = self.modulator(messages)
        antennas = y.shape[-1]
        identity = torch.eye(len(signals), dtype=y.dtype, device=y.device)
        inverse = solve_regularised(gram(signals), y.real.new_tensor(noise), identity)
        channels = inverse @ correlate(signals, y)
        energy_ratio = (energy(channels) / inverse.diagonal().real / (antennas * noise)).clamp_min(
            1
        )
        is_credible = antennas * (
            energy_ratio - 1 - energy_ratio.log()
        ) > self.message_bits * math.log(2)
        return (
            messages[is_credible],
            channels[is_credible],
            y - mix(signals[is_credible], channels[is_credible]),
        )

    def _recheck_messages(self, messages: Tensor, channels: Tensor, residual: Tensor) -> Tensor:
        """Demap each decoded user again from its own term plus the residual, and drop failures.

        With more of the other users cancelled, a wrong word is corrected or rejected. Takes
        `messages [D, B]`, `channels [D, M]` and `residual [n, M]`, and returns the messages that
        pass.
        """
        first, second = self.modulator.vectors(self.modulator.code(messages))
        combined = (channels.conj() @ residual.mT).unflatten(-1, self.lengths)
        combined = combined / energy(channels).view(-1, 1, 1)
        estimates = Factors(
            first + (combined * second.conj().unsqueeze(-2)).sum(-1),
            second + (combined * first.conj().unsqueeze(-1)).sum(-2),
            channels,
        )
        messages, passed = self._demap(estimates)
        return messages[passed]


def _resize_factors(
    factors: Factors, earlier: Factors, count: int, generator: torch.Generator
) -> tuple[Factors, Factors]:
    """Cut or extend `factors` and `earlier` to `count` terms. Both get the same random new ones."""
    missing = max(count - len(factors.first), 0)
    new_terms = [
        0.2 * torch.randn(missing, factor.shape[1], dtype=factor.dtype, generator=generator)
        for factor in factors
    ]

    def resize(terms: Factors) -> Factors:
        """Keep the first `count` terms, and append the new terms."""
        pairs = zip(terms, new_terms, strict=True)
        return Factors(*(torch.cat([old[:count], new.to(old.device)]) for old, new in pairs))

    return resize(factors), resize(earlier)
