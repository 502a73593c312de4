"""The progress of decoding: who is decoded, who is left, and when a frame is finished."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchfasura.core.checks import for_each_frame
from torchfasura.core.limits import MAX_USERS
from torchfasura.core.tensors import choose, energy, equal_rows, first_of, not_finite, take
from torchfasura.receiver.blind import BlindEstimates
from torchfasura.receiver.confidence import confidence_of
from torchfasura.receiver.decoded import Decoded
from torchfasura.receiver.faults import Faults
from torchfasura.receiver.inputs import check_received
from torchfasura.receiver.memory import check_memory
from torchfasura.scheme import Codebook, CoupledScheme
from torchfasura.stages import Known, Outputs, Round, Words
from torchfasura.stages.values import NOISE_FLOOR

WARY_CONFIDENCE = 0.5


class DecodingProgress:
    """Follows one batch of frames from round to round. It reads the device twice a round."""

    def __init__(
        self,
        codebook: Codebook,
        y: Tensor,
        noise_variance: float | Tensor | None,
        users: int | Tensor | None,
        user_counter: nn.Module,
        patience: int,
        faults: Faults | None = None,
    ) -> None:
        check_received(y, codebook)
        self.faults, self.blind = faults or Faults(), users is None or noise_variance is None
        if users is not None:
            users = for_each_frame("users", users, y, MAX_USERS, whole=True)
        if noise_variance is not None:
            noise_variance = for_each_frame("noise_variance", noise_variance, y, 1e30)
        self.estimates = BlindEstimates(codebook, user_counter, y, noise_variance, users)
        y = self.estimates.normalised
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
        new = new & ~(old | equal_rows(messages, messages).tril(-1).any(-1))
        new = new & (new.cumsum(-1) <= round.remaining.unsqueeze(-1))
        picks = first_of(new, self.faults.largest(new.sum(-1)))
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
        self.estimates.update(residual, known.valid.sum(-1))
        self._plan(
            replace(round, residual=residual, known=known, number=round.number + 1, last=outputs)
        )

    def result(self, min_confidence: float | None = None) -> Decoded:
        """What has been decoded, less the messages under `min_confidence`."""
        round, known, estimates = self.round, self.round.known, self.estimates
        if min_confidence is None:
            # A coupled scheme's short CRC alone would let false words fill a stalled frame's list.
            wary = self.blind or isinstance(round.scheme, CoupledScheme)
            min_confidence = WARY_CONFIDENCE if wary else 0.0
        confidence = confidence_of(round).nan_to_num()
        kept, rows = known.valid & (confidence >= min_confidence), known.valid.shape[-1]
        estimates.withdraw((known.valid ^ kept).sum(-1))
        slots = self.faults.largest(kept.sum(-1)) if self.slots is None else self.slots
        channels = round.received.new_zeros(*known.valid.shape, round.antennas)
        offsets = confidence.new_zeros(*known.valid.shape, 0)
        if round.last is not None:
            channels, responses = round.last.cancelled.channels, round.last.cancelled.responses
            offsets = offsets if responses is None else responses.offsets
        # The canceller shrinks each channel by 1 + σ², and its estimate holds σ² of noise.
        noise = round.noise_variance.unsqueeze(-1)
        strength = energy(channels) / round.antennas * (1 + noise) ** 2
        snr = (strength / noise - 1).clamp_min(1e-3) / round.scheme.channel_uses
        picks = first_of(kept, min(slots, rows))

        def packed(values: Tensor) -> Tensor:
            rows = take(choose(kept, values, torch.zeros_like(values)), picks)
            shape = (*picks.shape[:-1], slots - picks.shape[-1], *rows.shape[picks.ndim :])
            return torch.cat([rows, rows.new_zeros(shape)], picks.ndim - 1)

        return Decoded(
            packed(known.messages),
            packed(known.valid),
            packed(known.rounds),
            packed(channels) * estimates.gain.sqrt().view(*estimates.gain.shape, 1, 1),
            packed(10 * snr.log10()),
            estimates.users,
            estimates.noise_variance * estimates.gain,
            packed(confidence),
            packed(offsets),
        )

    def _plan(self, round: Round) -> None:
        remaining = self.estimates.wanted * (self.empty_rounds <= self.patience)
        self.faults.add(
            not_finite(energy(round.residual.detach()).sum(-1)),
            f"the residual is not finite in round {round.number}: scale y to unit channel gain, "
            "or leave noise_variance out to have it scaled",
        )
        most = self.faults.largest(remaining)
        noise = self.estimates.noise_variance.clamp_min(NOISE_FLOOR)
        spare = (remaining - (self.estimates.users - self.estimates.found)).clamp_min(0)
        self.round = replace(
            round, noise_variance=noise, remaining=remaining, most_remaining=most, spare=spare
        )
