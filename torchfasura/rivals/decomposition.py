"""Canonical polyadic decomposition of a three-way tensor, by alternating least squares."""

from typing import NamedTuple

from torch import Tensor, nn

from torchfasura.core.errors import check_integer, check_number
from torchfasura.core.linalg import gram, solve_regularised
from torchfasura.scheme import correlate


class Factors(NamedTuple):
    """A sum of C rank-one terms: complex `[C, T₁]`, `[C, T₂]` and `[C, M]`."""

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

    def __init__(self, iterations: int = 20, momentum: float = 0.9) -> None:
        super().__init__()
        check_integer("iterations", iterations, 1, 100_000)
        check_number("momentum", momentum, 0, 1)
        self.iterations, self.momentum = iterations, momentum

    def forward(
        self, y: Tensor, factors: Factors, earlier: Factors, ridge: Tensor
    ) -> tuple[Factors, Factors]:
        """Improve the factors of one frame.

        Args:
            y: Complex `[T₁·T₂, M]`.
            factors: Where to start: a `[C, T₁]`, b `[C, T₂]` and h `[C, M]`, for C terms.
            earlier: The factors one iteration before, for the momentum. At first, `factors` again.
            ridge: A real scalar tensor.

        Returns:
            The new `factors` and `earlier`, with which another call can continue.
        """
        for _ in range(self.iterations):
            pairs = zip(factors, earlier, strict=True)
            _, second, channels = (old.lerp(new, 1 + self.momentum) for new, old in pairs)
            heard = (channels.conj() @ y.mT).unflatten(-1, (-1, second.shape[-1]))
            of_channels = gram(channels)
            matched = (heard * second.conj().unsqueeze(-2)).sum(-1)
            first = solve_regularised(gram(second) * of_channels, ridge, matched)
            of_first, matched = gram(first), (heard * first.conj().unsqueeze(-1)).sum(-2)
            second = solve_regularised(of_first * of_channels, ridge, matched)
            matched = correlate(outer(first, second), y)
            channels = solve_regularised(of_first * gram(second), ridge, matched)
            factors, earlier = Factors(first, second, channels), factors
        return factors, earlier


def outer(first: Tensor, second: Tensor) -> Tensor:
    """`a ⊗ b` `[C, T₁·T₂]` for each row."""
    return (first.unsqueeze(-1) * second.unsqueeze(-2)).flatten(-2)
