"""The receiver's bookkeeping: who is decoded, who is left, and when a frame is finished."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor, nn

from torchfasura.checks import check_received, for_each_frame
from torchfasura.codebook import Codebook
from torchfasura.confidence import confidence_of
from torchfasura.contracts import Faults
from torchfasura.limits import MAX_USERS
from torchfasura.memory import check_memory
from torchfasura.stages.values import NOISE_FLOOR, Known, Outputs, Round, Words
from torchfasura.tally import Tally
from torchfasura.tensors import choose, energy, equal_rows, first_of, negated, take

BLIND_CONFIDENCE = 0.5


@dataclass(frozen=True)
class Decoded:
    """The messages of each frame, in the order found. Slots past them are zero and not valid."""

    messages: Tensor
    """uint8 `[..., slots, B]`. There are as many slots as users, if those were given."""
    valid: Tensor
    """bool `[..., slots]`."""
    rounds: Tensor
    """int64 `[..., slots]`: the round that decoded each message, from 1."""
    channels: Tensor
    """Complex `[..., slots, M]`, in the units of the input."""
    snr_db: Tensor
    """`[..., slots]`: each user's estimated power over the noise, per sample and antenna."""
    users: Tensor
    """int64 `[...]`: as given, or else estimated."""
    noise_variance: Tensor
    """`[...]`: as given, or else estimated."""
    confidence: Tensor = field(default_factory=Tensor)
    """`[..., slots]`: the estimated probability that each message was sent."""


class Ledger:
    """Follows one batch of frames from round to round. It reads the device twice a round."""

    def __init__(
        self,
        codebook: Codebook,
        y: Tensor,
        noise_variance: float | Tensor | None,
        users: int | Tensor | None,
        census: nn.Module,
        patience: int,
        faults: Faults | None = None,
    ) -> None:
        check_received(y, codebook)
        self.faults, self.blind = faults or Faults(), users is None or noise_variance is None
        if users is not None:
            users = for_each_frame("users", users, y, MAX_USERS, whole=True)
        if noise_variance is not None:
            noise_variance = for_each_frame("noise_variance", noise_variance, y, 1e30)
        self.tally = Tally(codebook, census, y, noise_variance, users)
        y = self.tally.normalised
        self.round, self.patience = Round.first(codebook, y, 0.0, 0), patience
        self.empty_rounds = torch.zeros_like(self.round.remaining)
        self._plan(self.round)
        check_memory(
            codebook.scheme, self.round.most_remaining, y.shape[-1], y.shape[:-2].numel(), y.device
        )
        self.slots = None if users is None else self.round.most_remaining

    def admit(self, words: Words) -> Known:
        """Everyone known so far, with the accepted words that are new. Never more than remain."""
        round, known = self.round, self.round.known
        ranking = torch.where(words.passed, words.evidence, -torch.inf)
        order = ranking.argsort(dim=-1, descending=True, stable=True)
        messages, new = take(words.messages, order), take(words.passed, order)
        old = (equal_rows(messages, known.messages) & known.valid.unsqueeze(-2)).any(-1)
        new = new & negated(old | equal_rows(messages, messages).tril(-1).any(-1))
        new = new & (new.cumsum(-1) <= round.remaining.unsqueeze(-1))
        picks = first_of(new, self.faults.largest(new.sum(-1), new.shape[-1]))
        self.empty_rounds = torch.where(new.any(-1), 0, self.empty_rounds + 1)
        if not picks.shape[-1]:
            return known
        new = take(new, picks)
        messages = take(messages, picks) * new.unsqueeze(-1)
        symbols = take(words.symbols, take(order, picks)).to(round.received.dtype)
        signals = round.codebook.signals(round.codebook.indices_of(messages), symbols)
        return Known(
            torch.cat([known.messages, messages], -2),
            torch.cat([known.valid, new], -1),
            torch.cat([known.signals, signals.mul_(new.unsqueeze(-1))], -2),
            torch.cat([known.rounds, new * round.number], -1),
        )

    def advance(self, known: Known, outputs: Outputs) -> None:
        """Open the next round."""
        round, residual = self.round, outputs.cancelled.residual
        self.empty_rounds = self.empty_rounds.masked_fill(round.remaining == 0, self.patience + 1)
        self.tally.update(residual, known.valid.sum(-1))
        self._plan(
            replace(round, residual=residual, known=known, number=round.number + 1, last=outputs)
        )

    def result(self, min_confidence: float | None = None) -> Decoded:
        """What has been decoded, less the messages under `min_confidence`."""
        round, known, tally = self.round, self.round.known, self.tally
        if min_confidence is None:
            min_confidence = BLIND_CONFIDENCE if self.blind else 0.0
        confidence = confidence_of(round).nan_to_num()
        kept, rows = known.valid & (confidence >= min_confidence), known.valid.shape[-1]
        tally.withdraw((known.valid ^ kept).sum(-1))
        slots = self.faults.largest(kept.sum(-1), rows) if self.slots is None else self.slots
        channels = round.received.new_zeros(*known.valid.shape, round.antennas)
        if round.last is not None:
            channels = round.last.cancelled.channels
        # The canceller shrinks each channel by 1 + σ², and its estimate holds σ² of noise.
        noise = round.noise_variance.unsqueeze(-1)
        strength = energy(channels) / round.antennas * (1 + noise) ** 2
        snr = (strength / noise - 1).clamp_min(1e-3) / round.scheme.channel_uses
        picks = first_of(kept, min(slots, rows))

        def packed(values: Tensor) -> Tensor:
            padding = [0, 0] * (values.ndim - picks.ndim) + [0, slots - picks.shape[-1]]
            values = choose(kept, values, torch.zeros_like(values))
            return nn.functional.pad(take(values, picks), padding)

        return Decoded(
            packed(known.messages),
            packed(known.valid),
            packed(known.rounds),
            packed(channels) * tally.gain.sqrt().view(*tally.gain.shape, 1, 1),
            packed(10 * snr.log10()),
            tally.users,
            tally.noise_variance * tally.gain,
            packed(confidence),
        )

    def _plan(self, round: Round) -> None:
        remaining = self.tally.wanted * (self.empty_rounds <= self.patience)
        self.faults.add(
            negated(energy(round.residual.detach()).sum(-1).isfinite()),
            f"the residual is not finite in round {round.number}: scale y to unit channel gain, "
            "or leave noise_variance out to have it scaled",
        )
        most = self.faults.largest(remaining, 1)
        noise = self.tally.noise_variance.clamp_min(NOISE_FLOOR)
        spare = (remaining - (self.tally.users - self.tally.found)).clamp_min(0)
        self.round = replace(
            round, noise_variance=noise, remaining=remaining, most_remaining=most, spare=spare
        )
