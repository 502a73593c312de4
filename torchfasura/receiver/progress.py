"""The progress of decoding: who is decoded, who is left, and when a frame is finished."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchfasura._compat import renamed_attributes
from torchfasura.core.tensors import (
    energy,
    equal_rows,
    first_true,
    not_finite,
    power,
    take_rows,
    where_rows,
)
from torchfasura.receiver.blind import BlindEstimates
from torchfasura.receiver.confidence import confidence_of
from torchfasura.receiver.decoded import Decoded
from torchfasura.receiver.deferred_checks import DeferredChecks
from torchfasura.receiver.memory import check_memory
from torchfasura.scheme import Codebook
from torchfasura.stages import Known, Outputs, Round, Selection, Words
from torchfasura.stages.values import NOISE_FLOOR

WARY_CONFIDENCE = 0.5
STALLED = 0.25  # of the users left, in a round that adds nobody
TRUSTED_SHARE = 0.25  # of the refiner's estimate of them, which also hides a wrong word's errors


@renamed_attributes(census="user_counter", tally="estimates")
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
        faults: DeferredChecks | None = None,
        selection: Selection | None = None,
        antennas_per_point: int | None = None,
    ) -> None:
        self.faults, self.blind = (
            faults or DeferredChecks(),
            users is None or noise_variance is None,
        )
        zeros = y.real.new_zeros(y.shape[:-2])
        users = None if users is None else zeros.long() + users
        noise_variance = None if noise_variance is None else zeros + noise_variance
        self.estimates = BlindEstimates(
            codebook, user_counter, y, noise_variance, users, bool(antennas_per_point)
        )
        y = self.estimates.normalised
        first = Round.first(codebook, y, 0.0, 0)
        self.round = replace(first, selection=selection, antennas_per_point=antennas_per_point)
        self.patience, self.empty_rounds = patience, zeros.long()
        self.too_few: Tensor | float = 0.0
        self.undecoded: Tensor | float = 0.0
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
        messages, new = take_rows(words.messages, order), take_rows(words.passed, order)
        old = (equal_rows(messages, known.messages) & known.valid.unsqueeze(-2)).any(-1)
        new = new & ~(old | equal_rows(messages, messages).tril(-1).any(-1))
        new = new & (new.cumsum(-1) <= round.remaining.unsqueeze(-1))
        picks = first_true(new, self.faults.largest(new.sum(-1)))
        advanced = new.sum(-1) > self.too_few * round.remaining
        self.empty_rounds = torch.where(advanced, 0, self.empty_rounds + 1)
        if not picks.shape[-1]:
            return known
        new = take_rows(new, picks)
        messages = take_rows(messages, picks) * new.unsqueeze(-1)
        symbols = take_rows(words.symbols, take_rows(order, picks)).to(round.received.dtype)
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
        if (leftover := outputs.refined.leftover) is not None:
            self._keep_undecoded(residual.detach(), leftover.detach())
        self.estimates.update(residual, known.valid.sum(-1), outputs.cancelled.posterior)
        self._plan(
            replace(round, residual=residual, known=known, number=round.number + 1, last=outputs)
        )

    def keep_to(self, frames: Tensor, too_few: Tensor) -> None:
        """Decode only some `frames [...]`, and count a round as empty if it adds too few.

        Too few is at most the share `too_few [...]` of the users left.
        """
        self.empty_rounds, self.too_few = ~frames * (self.patience + 1), too_few
        self._plan(self.round)

    def result(self, min_confidence: float | None = None) -> Decoded:
        """What has been decoded, less the messages under `min_confidence`."""
        round, known, estimates = self.round, self.round.known, self.estimates
        if min_confidence is None:
            default = round.scheme.receiver_defaults.min_confidence
            min_confidence = WARY_CONFIDENCE if self.blind else default
        confidence = confidence_of(round, self.undecoded).nan_to_num()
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
        if posterior := round.last and round.last.cancelled.posterior:
            strength = (power(channels) + posterior.variances).mean(-1) + noise
        noise = estimates.noise_variance.clamp_min(1e-12).unsqueeze(-1)  # with no floor under it
        snr = (strength / noise - 1).clamp_min(1e-3) / round.scheme.channel_uses
        picks = first_true(kept, min(slots, rows))

        def packed(values: Tensor) -> Tensor:
            rows = take_rows(where_rows(kept, values, torch.zeros_like(values)), picks)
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
            torch.zeros_like(round.remaining, dtype=torch.bool),
            packed(offsets[..., :0]),
        )

    def _keep_undecoded(self, residual: Tensor, leftover: Tensor) -> None:
        """In a frame that is stalling, note what the refiner makes of the users left."""
        stalling = (self.empty_rounds > 0) & (self.round.remaining > STALLED * self.estimates.users)
        sound = stalling & (energy(leftover).sum(-1) < energy(residual).sum(-1))
        estimate = TRUSTED_SHARE * (residual - leftover) * sound[..., None, None]
        running = (self.round.remaining > 0)[..., None, None]
        self.undecoded = torch.where(running, estimate, self.undecoded)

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
