"""Error counts, error rates and their intervals. `torchfasura.ErrorRates` is the torchmetric."""

from torchfasura.metrics.bounds import any_code_bound, gaussian_codebook_bound
from torchfasura.metrics.counts import Counts, Rates, count_errors
from torchfasura.metrics.intervals import difference_interval, rate_interval, share_interval
from torchfasura.metrics.truth import MatchedTruth, Truth

__all__ = [
    "Counts",
    "MatchedTruth",
    "Rates",
    "Truth",
    "any_code_bound",
    "count_errors",
    "difference_interval",
    "gaussian_codebook_bound",
    "rate_interval",
    "share_interval",
]
