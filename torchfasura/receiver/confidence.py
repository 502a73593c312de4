"""How likely each decoded message is to have been sent, judged once all of them are cancelled.

A CRC is a weak test: a list of 64 words passes 12 bits once in 64 tries. So each message is set
against what else could explain the signal. This means the same for every receiver. It uses the
signal, the messages and, in a frame that has stalled, a refiner's estimate of the other users.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchfasura.core.linalg import gram
from torchfasura.core.tensors import energy, power, real_imag_pairs, take_rows
from torchfasura.scheme import Scheme, correlate, despread, llrs_of, mix
from torchfasura.stages import Cancelled, Round
from torchfasura.stages.canceller import Products
from torchfasura.stages.decoder import evidence_of
from torchfasura.stages.values import NOISE_FLOOR

FAINT_NATS = 8.0  # prior odds against a user who barely stands out, as the best of the noise does


@torch.no_grad()
def confidence_of(round: Round, undecoded: Tensor | float = 0.0) -> Tensor:
    """The probability `[..., D]` that each of `round.known` was sent. Zero where not valid.

    Args:
        round: The last.
        undecoded: `[..., n, M]`: as much of the other users' signals as can be taken out.
    """
    scheme, known = round.scheme, round.known
    symbols = round.codebook.symbols(known.messages).to(round.received.dtype)
    if round.last and round.last.cancelled.posterior:
        llrs, ratio, presence = _by_posterior(round, round.last.cancelled, symbols)
    else:
        llrs, ratio, presence = _by_least_squares(round, undecoded, symbols)
    signs = real_imag_pairs(symbols).sign()
    log_odds = [
        presence,
        _against_random_payloads(scheme, ratio, llrs * signs),
        _against_neighbours(round, llrs, signs),
    ]
    return (-(-torch.stack(log_odds)).logsumexp(0)).sigmoid() * known.valid


class _Fitted(NamedTuple):
    """What the fit of all channels says of each word."""

    llrs: Tensor
    """Without the noise that each symbol put into its own channel estimate."""
    ratio: Tensor
    """γ: the energy along its signal, over that of noise alone."""
    presence: Tensor
    """Its log odds against nobody."""


def _by_posterior(round: Round, cancelled: Cancelled, symbols: Tensor) -> _Fitted:
    """Each antenna counts for what it hears of the user."""
    scheme, posterior = round.scheme, cancelled.posterior
    assert posterior is not None
    heard = (power(cancelled.channels) / posterior.levels).sum(-1)
    unsure = (posterior.variances / posterior.levels).sum(-1)
    data = (posterior.residual / posterior.levels)[..., scheme.pilot_length :, :]
    errors = despread(_spreading(round), cancelled.channels, data)
    llrs = llrs_of(errors + scheme.symbol_energy * (heard - unsure).unsqueeze(-1) * symbols)
    # This ratio has paid for fitting the channel, so a faint user needs no further odds.
    presence = posterior.log_ratios - scheme.message_bits * math.log(2)
    return _Fitted(llrs, 1 + heard / unsure.clamp_min(1e-12), presence)


def _by_least_squares(round: Round, undecoded: Tensor | float, symbols: Tensor) -> _Fitted:
    """All antennas count alike, once the residual is white."""
    scheme, known = round.scheme, round.known
    received, gains, products = _levelled(round, undecoded)
    signals = known.signals if gains is None else known.signals * gains
    products = gram(signals) if products is None else products
    root, innovations, residual = _least_squares(received, signals, products)
    residual, innovations = _whiten(residual, innovations, known.valid.sum(-1))
    scale = _noise_before_overfitting(scheme, residual, innovations, known.valid).rsqrt()
    residual, channels = residual * scale, root.mH @ (innovations * scale)
    ratio = (energy(channels) / energy(root.mT) / round.antennas).clamp_min(1)

    spreading = _spreading(round)
    if gains is not None:
        spreading = spreading * gains[..., scheme.pilot_length :].unflatten(
            -1, (scheme.symbols, -1)
        )
    errors = despread(spreading, channels, residual[..., scheme.pilot_length :, :])
    snr = scheme.symbol_energy * round.antennas * (ratio - 1).unsqueeze(-1)
    llrs = llrs_of(errors + snr * symbols) * (1 - 1 / ratio).unsqueeze(-1)
    # A response can be bent to fit the noise, with about Mγ distinct choices of its two offsets.
    bending = (round.antennas * ratio).log() * (_responses(round) is not None)
    return _Fitted(llrs, ratio, _against_nobody(scheme, ratio, round.antennas) - bending)


def _spreading(round: Round) -> Tensor:
    indices = round.codebook.indices_of(round.known.messages)
    return round.codebook.spreading(indices).to(round.received.dtype)


def _responses(round: Round) -> Tensor | None:
    """The gains `[..., D, n]` that the canceller has fitted to the signals, if it tracks them."""
    responses = round.last.cancelled.responses if round.last else None
    return responses.gains if responses else None


def _levelled(
    round: Round, undecoded: Tensor | float
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The samples with the same noise in every lane, each signal's gains on them, and `XᴴX`.

    The gains are None if they are all 1, and the products if the canceller's do not serve.
    """
    scheme, received = round.scheme, round.received - undecoded
    gains = _responses(round)
    if scheme.lanes == 1:
        memory = round.last and round.last.cancelled.memory
        return received, gains, memory.gram if isinstance(memory, Products) else None
    levels = power(round.residual - undecoded).mean(-1) + NOISE_FLOOR
    pilot, data = levels.split([scheme.pilot_length, scheme.data_length], -1)
    by_lane = data.unflatten(-1, (-1, scheme.lanes)).mean(-2).tile(scheme.symbols)
    levels = torch.cat([pilot.mean(-1, keepdim=True).expand_as(pilot), by_lane], -1)
    weights = (levels.mean(-1, keepdim=True) / levels).sqrt().unsqueeze(-2)
    return received * weights.mT, weights if gains is None else weights * gains, None


def _least_squares(
    received: Tensor, signals: Tensor, products: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """A root W of `(XᴴX)⁻¹ = WᴴW`, what each word adds to the earlier ones' fit, and the residual.

    The canceller's fit would not do: it shrinks, and a false message could live on what is left.
    """
    identity = torch.eye(signals.shape[-2], dtype=signals.dtype, device=signals.device)
    factor, status = torch.linalg.cholesky_ex(products + NOISE_FLOOR * identity)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)  # of the inverse
    root = torch.where(status[..., None, None] == 0, root, torch.nan)
    innovations = root @ correlate(signals, received)
    return root, innovations, received - mix(signals, root.mH @ innovations)


def _whiten(residual: Tensor, channels: Tensor, fitted: Tensor) -> tuple[Tensor, Tensor]:
    """Both in units where the residual is white. Users not decoded can make it far from that."""
    samples, antennas = residual.shape[-2:]
    freedom = (samples - fitted).clamp_min(1).view(*fitted.shape, 1, 1).to(residual.real.dtype)
    covariance, loading = residual.mH @ residual / freedom, 4 * antennas / freedom
    diagonal = covariance.diagonal(dim1=-2, dim2=-1)
    # Few samples give a poor covariance, which is then drawn towards its diagonal.
    diagonal += loading.squeeze(-1) * diagonal.real + NOISE_FLOOR / 10
    factor = torch.linalg.cholesky_ex(covariance / (1 + loading)).L
    both = torch.cat([residual, channels], -2)
    both = torch.linalg.solve_triangular(factor.mH, both, upper=True, left=False)
    return both[..., :samples, :], both[..., samples:, :]


def _noise_before_overfitting(
    scheme: Scheme, residual: Tensor, innovations: Tensor, valid: Tensor
) -> Tensor:
    """The noise `[..., 1, M]` over the whitened residual's, with what false words took put back.

    A false word was chosen to fit the noise. Many of them leave so little that each looks strong
    beside it. So the last words count as noise if, all together, they explain too little for their
    number.
    """
    samples, antennas = residual.shape[-2:]
    freedom = (samples - valid.sum(-1)).clamp_min(1)[..., None, None]
    # Row i is of the last i words.
    counts = nn.functional.pad(valid.flip(-1).cumsum(-1), (1, 0)).unsqueeze(-1)
    taken = nn.functional.pad(power(innovations).flip(-2).cumsum(-2), (0, 0, 1, 0)) / freedom
    ratio = samples * taken.log1p().mean(-1, keepdim=True) / counts.clamp_min(1)
    doubted = (counts * _against_nobody(scheme, ratio.clamp_min(1), antennas)).argmin(-2)
    return take_rows((1 + taken) * freedom / (freedom + counts), doubted).clamp_min(1)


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


def _against_neighbours(round: Round, llrs: Tensor, signs: Tensor) -> Tensor:
    """The word against a likelier one that fails the CRC, as it would under another polynomial."""
    codebook, known = round.codebook, round.known
    means = codebook.coding.likeliest(codebook.indices_of(known.messages), llrs, known.valid)
    shortfall = (llrs * (means - signs)).sum(-1) / 2
    # A codebook that overrides `symbols` may send the words of a code that is not known here.
    is_rival = (shortfall > 1) & (codebook.coding.signs(known.messages) == signs).all(-1)
    return torch.where(is_rival, round.scheme.crc_bits * math.log(2) - shortfall, torch.inf)
