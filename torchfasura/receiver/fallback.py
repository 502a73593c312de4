"""Which frames the paper's stages decode again, and whose result each frame keeps.

Message passing can diverge at sizes far from those of its training. The paper's linear estimates
cannot.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchfasura.core.tensors import power, where_rows
from torchfasura.receiver.decoded import Decoded
from torchfasura.receiver.progress import WARY_CONFIDENCE, DecodingProgress
from torchfasura.stages import Round

FEW_LEFT, MANY_LEFT = 0.005, 1 / 8  # of the users
# Eb/N0 over all antennas: below the first no stage has a chance, and the paper's need the second.
HOPELESS, DECODABLE = 10 ** (3 / 10), 10 ** (4 / 10)
# Slow rounds of the paper's are not worth it for the last few users: it would miss more itself.
NEARLY_ALL, BRISK = 0.98, 0.1  # of the users, and of those left in a round
TRIES = 256  # twice the words that a round of the paper's tries for each candidate


def with_fallback(
    first: Decoded, ended: DecodingProgress, decode_again: Callable[[Tensor, Tensor], Decoded]
) -> Decoded:
    """`first` or, in frames where it has stalled, the result of the paper's stages if better.

    Args:
        first: The result of the receiver's own stages.
        ended: Their progress.
        decode_again: Runs the paper's stages, with the arguments of `DecodingProgress.keep_to`.
    """
    stalled = _stalled(ended.round, first.users, _sure(first))
    if not ended.faults.largest(stalled.long()):
        return first
    # They take any word that passes the CRC, and would fill a hopeless frame with false ones.
    by_chance = min(TRIES / 2**ended.round.scheme.crc_bits, 0.5)
    too_few = torch.where(
        _sure(first) >= NEARLY_ALL * first.users, max(BRISK, by_chance), by_chance
    )
    second = replace(decode_again(stalled, too_few), fell_back=stalled)
    gained, left = _sure(second) - _sure(first), (first.users - _sure(second)).clamp_min(0)
    better = stalled & (gained > by_chance * left)
    slots = ended.slots or ended.faults.largest(
        torch.where(better, second.valid.sum(-1), first.valid.sum(-1))
    )
    pairs = zip(_in_slots(second, slots), _in_slots(first, slots), strict=True)
    return Decoded(*(where_rows(better, new, old) for new, old in pairs))


def warn_if_fell_back(decoded: object, name: str) -> None:
    """Say so if the fallback has decoded a frame for a receiver whose stages are being judged."""
    if isinstance(decoded, Decoded) and decoded.fell_back.any():
        warnings.warn(
            f"{name} lost some frames that the paper's stages then decoded, and these count as "
            "decoded: to judge its own stages alone, set `fallback` to false",
            stacklevel=1,
        )


def _stalled(round: Round, users: Tensor, found: Tensor) -> Tensor:
    """The frames `[...]` that ended with many users left, or with more than fading explains."""
    length, antennas, noise = round.scheme.channel_uses, round.antennas, round.noise_variance
    left, unit = users - found, round.scheme.message_bits * noise
    faded = torch.special.gammainc(torch.full_like(unit, antennas), HOPELESS * unit)
    # Fitting the decoded users' channels took some of the noise with it.
    posterior = round.last and round.last.cancelled.posterior
    kept = posterior.kept if posterior else 1 - round.known.valid.sum(-1) / (1 + noise) / length
    expected = noise * kept
    doubt = 2 * noise / (length * antennas) ** 0.5
    most_energy = length * (power(round.residual.detach()).mean((-2, -1)) - expected + doubt)
    may_be_strong = antennas * most_energy > DECODABLE * unit * left
    unexplained = may_be_strong & (left > (FEW_LEFT + faded) * users)
    return (round.remaining == 0) & (unexplained | (left > MANY_LEFT * users))


def _sure(decoded: Decoded) -> Tensor:
    return (decoded.confidence >= WARY_CONFIDENCE).sum(-1)


def _in_slots(decoded: Decoded, slots: int) -> list[Tensor]:
    """Its fields, cut or padded to that many slots."""
    axis = decoded.users.ndim

    def resized(values: Tensor) -> Tensor:
        padding = values.new_zeros(*values.shape[:axis], slots, *values.shape[axis + 1 :])
        return torch.cat([values, padding], axis).narrow(axis, 0, slots)

    return [resized(each) if each.ndim > axis else each for each in vars(decoded).values()]
