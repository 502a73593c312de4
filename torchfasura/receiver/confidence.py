"""How likely each decoded message is to have been sent, judged once all of them are cancelled.

A CRC is a weak test: a list of 64 words passes 12 bits once in 64 tries. So each message is set
against what else could explain the signal. This uses the signal and the messages alone, and means
the same for every receiver.
"""

import math

import torch
from torch import Tensor

from torchfasura.core.linalg import gram
from torchfasura.core.tensors import energy, parts_of
from torchfasura.scheme import Scheme, correlate, despread, llrs_of, mix
from torchfasura.stages import Round
from torchfasura.stages.canceller import Products
from torchfasura.stages.decoder import evidence_of, list_decoder
from torchfasura.stages.values import NOISE_FLOOR

NEIGHBOURS = 4  # list size of the search for a likelier word
FAINT_NATS = 8.0  # prior odds against a user who barely stands out, as the best of the noise does


@torch.no_grad()
def confidence_of(round: Round) -> Tensor:
    """The probability `[..., D]` that each of `round.known` was sent. Zero where not valid."""
    scheme, codebook, known = round.scheme, round.codebook, round.known
    responses = round.last.cancelled.responses if round.last else None
    signals = known.signals if responses is None else known.signals * responses.gains
    channels, precisions, residual = _least_squares(round, signals)
    residual, channels = _whiten(residual, channels, known.valid.sum(-1))
    # The energy along each signal, over that of noise alone.
    ratio = (precisions * energy(channels) / round.antennas).clamp_min(1)

    indices = codebook.indices_of(known.messages)
    symbols = codebook.symbols(known.messages).to(residual.dtype)
    data = residual[..., scheme.pilot_length :, :]
    spreading = codebook.spreading(indices).to(data.dtype)
    if responses is not None:
        spreading = spreading * responses.gains[..., scheme.pilot_length :].reshape(spreading.shape)
    errors = despread(spreading, channels, data)
    # Without the noise that each symbol put into its own channel estimate.
    snr = scheme.symbol_energy * round.antennas * (ratio - 1).unsqueeze(-1)
    llrs = llrs_of(errors + snr * symbols) * (1 - 1 / ratio).unsqueeze(-1)
    agreement = llrs * parts_of(symbols).sign()

    log_odds = [
        _against_nobody(scheme, ratio, round.antennas),
        _against_random_payloads(scheme, ratio, agreement),
        _against_neighbours(round, indices, agreement),
    ]
    return (-(-torch.stack(log_odds)).logsumexp(0)).sigmoid() * known.valid


def _least_squares(round: Round, signals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The channels, the energy of each signal that the others cannot mimic, and the residual.

    The canceller's fit would not do: it shrinks, and a false message could live on what is left.
    """
    received = round.received
    products = round.last.cancelled.memory if round.last else None
    if not isinstance(products, Products):
        products = Products(gram(signals), correlate(signals, received))
    identity = torch.eye(signals.shape[-2], dtype=signals.dtype, device=signals.device)
    factor, status = torch.linalg.cholesky_ex(products.gram + NOISE_FLOOR * identity)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)  # of the inverse
    channels = root.mH @ (root @ products.matched)
    precisions = torch.where(status.unsqueeze(-1) == 0, 1 / energy(root.mT), torch.nan)
    return channels, precisions, received - mix(signals, channels)


def _whiten(residual: Tensor, channels: Tensor, fitted: Tensor) -> tuple[Tensor, Tensor]:
    """Both in units where the residual is white. Users not decoded can make it far from that."""
    samples, antennas = residual.shape[-2:]
    freedom = (samples - fitted).clamp_min(1).view(*fitted.shape, 1, 1)
    covariance, loading = residual.mH @ residual / freedom, 4 * antennas / freedom
    diagonal = covariance.diagonal(dim1=-2, dim2=-1)
    # Few samples give a poor covariance, which is then drawn towards the identity.
    diagonal += loading.squeeze(-1) * diagonal.real.mean(-1, keepdim=True) + NOISE_FLOOR / 10
    factor = torch.linalg.cholesky_ex(covariance / (1 + loading)).L
    both = torch.cat([residual, channels], -2)
    both = torch.linalg.solve_triangular(factor.mH, both, upper=True, left=False)
    return both[..., :samples, :], both[..., samples:, :]


def _against_nobody(scheme: Scheme, ratio: Tensor, antennas: int) -> Tensor:
    """`M(γ − 1 − log γ) − B·log 2`: one of 2^B signals must stand out from the noise."""
    return antennas * (ratio - 1 - ratio.log()) - scheme.message_bits * math.log(2) - FAINT_NATS


def _against_random_payloads(scheme: Scheme, ratio: Tensor, agreement: Tensor) -> Tensor:
    """The word against all other payloads of its index, from LLRs that are positive if they agree.

    The channel was fitted to the whole word. By the chain rule, a bit may count on only half of
    what the other bits add to that estimate, so the evidence is scaled down to match.
    """
    certainty = (agreement / 2).tanh().square().mean(-1)
    known_share = 1 - (1 - scheme.pilot_energy) * (1 - certainty) / 2
    scale = known_share * ratio / (1 + known_share * (ratio - 1))
    return scale * evidence_of(agreement.new_ones(()), agreement) - scheme.payload_nats


def _against_neighbours(round: Round, indices: Tensor, agreement: Tensor) -> Tensor:
    """The word against a likelier one that fails the CRC, as it would under another polynomial."""
    codebook = round.codebook
    # The code is linear, so in these LLRs the word is all zeros, and its rivals are codewords.
    llrs = torch.empty_like(agreement).scatter_(-1, codebook.interleavers(indices), agreement)
    no_coset = torch.zeros_like(llrs, dtype=torch.uint8)
    means = list_decoder(codebook.code, NEIGHBOURS).decode(llrs, no_coset, round.known.valid).means
    shortfall = (llrs * (means - 1)).sum(-1) / 2
    return torch.where(shortfall > 1, round.scheme.crc_bits * math.log(2) - shortfall, torch.inf)
