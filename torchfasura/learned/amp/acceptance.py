"""What decides a word's acceptance, beyond its CRC and its LLRs."""

from typing import NamedTuple

from torch import Tensor

from torchfasura.core.tensors import energy, power
from torchfasura.learned.amp.pool import CandidateEstimates
from torchfasura.learned.amp.products import DataProducts
from torchfasura.scheme import Scheme, spread
from torchfasura.stages import Round

TINY = 1e-12
SCARCE = 4  # users for each message returned, past which words need higher odds
EASY_SHARE, EASY_NATS = 0.9, 8.0


class Estimate(NamedTuple):
    """Where a round's message passing ended."""

    rows: CandidateEstimates
    """The candidates' last estimates."""
    spreading: Tensor
    """Their sequences, as in `LayerInputs`."""
    weighted: Tensor
    """The data residual over its power, `level`."""
    level: Tensor
    """`[..., C or 1, M or 1]`: the power that each candidate meets."""
    variances: Tensor
    """`[..., C, M or 1]`: of the entries of their channels."""
    products: DataProducts = DataProducts()


def caution(round: Round, accepted: Tensor) -> Tensor:
    """The nats `[..., 1]` by which to raise the bar, given the words `[..., C]` that clear it."""
    known, new = round.known.valid.sum(-1, keepdim=True), accepted.sum(-1, keepdim=True)
    users = known + round.remaining.unsqueeze(-1)
    # A false alarm costs one over the messages returned, so a short output must be purer.
    scarce = (users / (SCARCE * (known + new).clamp_min(1))).clamp_min(1).log()
    # After an easy first round the next is far cleaner, so a doubtful word does well to wait.
    return scarce + EASY_NATS * (new >= EASY_SHARE * users) * (round.number == 1)


def channel_agreement(scheme: Scheme, estimate: Estimate, symbols: Tensor) -> Tensor:
    """Log-likelihood ratio `[..., C]` of words `[..., C, T]`, from directions the LLRs ignore.

    What the true word adds to the soft symbols correlates with the channel estimate's error. A
    wrong word was chosen to fit along the estimate, and sees only noise across it.
    """
    news = symbols - estimate.rows.symbols
    precision = scheme.symbol_energy * energy(news).unsqueeze(-1) / estimate.level + TINY
    seen = estimate.products.correlate(spread(estimate.spreading, news), estimate.weighted)
    seen = seen / precision.sqrt()
    along = estimate.rows.if_active * precision.sqrt()
    overlap = (seen * along.conj()).sum(-1, keepdim=True) / (energy(along).unsqueeze(-1) + TINY)
    snr, antennas = precision * estimate.variances, seen.shape[-1]
    gained = (power(seen - overlap * along) * snr / (1 + snr)).sum(-1)
    return gained - (antennas - 1) * snr.log1p().mean(-1)
