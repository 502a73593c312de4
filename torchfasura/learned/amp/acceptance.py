"""Two terms of a refiner's test for accepting a word, beyond the word's CRC and its LLRs."""

from typing import NamedTuple

from torch import Tensor

from torchfasura.core.tensors import energy, power
from torchfasura.functional import spread
from torchfasura.learned.amp.pool import CandidateEstimates
from torchfasura.learned.amp.products import DataProducts
from torchfasura.scheme import Scheme
from torchfasura.stages import Round

TINY = 1e-12  # Added to a divisor, so that it is never zero.
MAX_USERS_PER_MESSAGE = 4  # The users for each message returned, above which the threshold rises.
EASY_ROUND_SHARE = 0.9  # The share of the users that a first round must decode to count as easy.
EASY_ROUND_NATS = 8.0  # The rise of the threshold in an easy first round, in nats.


class Estimate(NamedTuple):
    """The state after a round's last layer, by which a refiner reviews the decoder's words.

    Attributes:
        rows: The `CandidateEstimates`.
        spreading: The candidates' sequences, as in `LayerInputs`.
        weighted: Complex `[..., T·L, M]`: the data residual over its power.
        level: `[..., C or 1, M or 1]`: the data residual's power, as each candidate sees it.
        variances: `[..., C, M or 1]`: the posterior variances of the channels' entries.
        products: Multiplies by the candidates' data signals, as in `LayerInputs`.
    """

    rows: CandidateEstimates
    spreading: Tensor
    weighted: Tensor
    level: Tensor
    variances: Tensor
    products: DataProducts = DataProducts()


def threshold_offset(round: Round, accepted: Tensor) -> Tensor:
    """Return the nats `[..., 1]` to add to the log odds that a word needs to be accepted.

    The offset is positive while under a quarter of the users are decoded, and in a first round
    that decodes nearly all of them. `accepted [..., C]` marks the words that pass with no offset.
    """
    decoded_before = round.known.valid.sum(-1, keepdim=True)
    decoded_now = accepted.sum(-1, keepdim=True)
    users = decoded_before + round.remaining.unsqueeze(-1)
    # A false alarm adds one over the number of messages to P_fa, so it costs more in a short list.
    messages = (decoded_before + decoded_now).clamp_min(1)
    short_list_nats = (users / (MAX_USERS_PER_MESSAGE * messages)).clamp_min(1).log()
    # After an easy first round the next is far cleaner, so a doubtful word does well to wait.
    is_easy = (decoded_now >= EASY_ROUND_SHARE * users) & (round.number == 1)
    return short_list_nats + EASY_ROUND_NATS * is_easy


def channel_agreement(scheme: Scheme, estimate: Estimate, symbols: Tensor) -> Tensor:
    """Return the evidence `[..., C]` for each word, in nats, from directions that the LLRs ignore.

    The LLRs use only the part of the residual that lies along the channel estimate. The true word's
    `symbols [..., C, T]`, less the soft symbols, also correlate with the residual in the other
    M − 1 directions, through the estimate's error. A wrong word finds only noise there. The result
    is the log-likelihood ratio of these two cases.
    """
    symbol_errors = symbols - estimate.rows.symbols
    precision = scheme.symbol_energy * energy(symbol_errors).unsqueeze(-1) / estimate.level + TINY
    error_signals = spread(estimate.spreading, symbol_errors)
    matched = estimate.products.correlate(error_signals, estimate.weighted)
    whitened = matched / precision.sqrt()

    direction = estimate.rows.if_active * precision.sqrt()
    projection = (whitened * direction.conj()).sum(-1, keepdim=True)
    projection = projection / (energy(direction).unsqueeze(-1) + TINY)
    snr = precision * estimate.variances
    orthogonal_energy = (power(whitened - projection * direction) * snr / (1 + snr)).sum(-1)
    antennas = whitened.shape[-1]
    return orthogonal_energy - (antennas - 1) * snr.log1p().mean(-1)
