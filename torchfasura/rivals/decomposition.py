"""Canonical polyadic decomposition of a three-way tensor, by alternating least squares."""

from typing import NamedTuple

from torch import Tensor, nn

from torchfasura.core.errors import check_integer, check_number
from torchfasura.core.linalg import gram, solve_regularised
from torchfasura.core.modules import format_arguments
from torchfasura.scheme import correlate


class Factors(NamedTuple):
    """The factors of a sum of C rank-one terms `a_k ⊗ b_k ⊗ h_k`.

    Attributes:
        first: Complex `[C, T₁]`: the vectors a.
        second: Complex `[C, T₂]`: the vectors b.
        channels: Complex `[C, M]`: the vectors h.
    """

    first: Tensor
    second: Tensor
    channels: Tensor


class Decomposition(nn.Module):
    """Fits a sum of rank-one terms to a three-way tensor, by alternating least squares.

    It minimises `‖Y − Σ_k a_k ⊗ b_k ⊗ h_k‖² + ridge·Σ_k (‖a_k‖² + ‖b_k‖² + ‖h_k‖²)`.

    Args:
        iterations: Iterations in one call. Each solves for a, b and h in turn.
        momentum: The share of its last step by which each iteration starts ahead.
    """

    extra_repr = format_arguments

    def __init__(self, iterations: int = 20, momentum: float = 0.9) -> None:
        super().__init__()
        check_integer("iterations", iterations, 1, 100_000)
        check_number("momentum", momentum, 0, 1)
        self.iterations = iterations
        self.momentum = momentum

    def forward(
        self, y: Tensor, factors: Factors, earlier: Factors, ridge: Tensor
    ) -> tuple[Factors, Factors]:
        """Improve the factors of one frame.

        Args:
            y: Complex `[T₁·T₂, M]`.
            factors: Where to start: a `[C, T₁]`, b `[C, T₂]` and h `[C, M]`, for C terms.
            earlier: The factors one iteration before, for the momentum. At first, `factors` again.
            ridge: The weight of the penalty on the factors' energy, as a real scalar tensor.

        Returns:
            The new `factors` and `earlier`, with which another call can continue.
        """
        for _ in range(self.iterations):
            pairs = zip(factors, earlier, strict=True)
            _, second, channels = (old.lerp(new, 1 + self.momentum) for new, old in pairs)
            # Combining the antennas with each term's channel gives `[C, T₁, T₂]`.
            combined = (channels.conj() @ y.mT).unflatten(-1, (-1, second.shape[-1]))
            channel_gram = gram(channels)
            matched = (combined * second.conj().unsqueeze(-2)).sum(-1)
            first = solve_regularised(gram(second) * channel_gram, ridge, matched)
            first_gram = gram(first)
            matched = (combined * first.conj().unsqueeze(-1)).sum(-2)
            second = solve_regularised(first_gram * channel_gram, ridge, matched)
            matched = correlate(kronecker_rows(first, second), y)
            channels = solve_regularised(first_gram * gram(second), ridge, matched)
            earlier = factors
            factors = Factors(first, second, channels)
        return factors, earlier


def kronecker_rows(first: Tensor, second: Tensor) -> Tensor:
    """Return `a ⊗ b`, `[C, T₁·T₂]`, for each row a of `first [C, T₁]` and b of `second [C, T₂]`."""
    return (first.unsqueeze(-1) * second.unsqueeze(-2)).flatten(-2)
