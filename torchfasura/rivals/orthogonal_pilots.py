"""Slots with stages of orthogonal pilots (Ahmadi and Duman), at sizes inferred from its curve."""

import torch
from scipy.linalg import hadamard
from scipy.special import gammainccinv
from torch import Tensor

from torchfasura.core.errors import check_integer, check_number
from torchfasura.core.linalg import gram, solve_regularised
from torchfasura.core.modules import format_arguments
from torchfasura.core.tensors import energy, equal_rows, power
from torchfasura.polar import STANDARD_POLYNOMIALS, ListDecoder, PolarCode
from torchfasura.scheme import correlate, llrs_of, mix, symbols_of
from torchfasura.scheme.system import FrameByFrame
from torchfasura.stages.values import NOISE_FLOOR

# The number of pilots that a user sends, one after another.
PILOT_STAGES = 2
CRC_BITS = 11
# The number of bits, at the end of a message, that pick its slot.
SLOT_BITS = 16
# The probability that an unused pilot passes the energy test on noise alone.
FALSE_ALARM_RATE = 0.1


class OrthogonalPilots(FrameByFrame):
    """Ahmadi and Duman's scheme with its receiver, as a `System`.

    A user sends in one slot: two pilots, and then its whole message in a polar code on QPSK. The
    first bits pick each pilot's row of a Hadamard matrix. The last bits pick the slot, which for
    random messages is a random one.

    The receiver takes the two stages of pilots in turn. It tests each row's energy, combines by
    maximum ratio, and accepts a word that passes the CRC and names that row. It then fits all
    decoded users by least squares and cancels them, until neither stage adds anyone.

    Args:
        message_bits: Bits in a message (B).
        slots: Slots in a frame.
        row_bits: A pilot has `2^row_bits` samples, and there are as many rows.
        code_length: Coded bits, two to a sample.
        pilot_power: The power of a pilot sample over that of a data sample.
        list_size: Paths that the decoder keeps.
    """

    rows: Tensor

    extra_repr = format_arguments

    def __init__(
        self,
        message_bits: int = 100,
        slots: int = 3,
        row_bits: int = 8,
        code_length: int = 1024,
        pilot_power: float = 0.8,
        list_size: int = 64,
    ) -> None:
        check_integer("slots", slots, 1, 256)
        check_integer("row_bits", row_bits, 1, 12)
        check_integer("message_bits", message_bits, PILOT_STAGES * row_bits + SLOT_BITS, 1024)
        check_number("pilot_power", pilot_power, 1e-3, 1e3)
        code = PolarCode(code_length, message_bits, STANDARD_POLYNOMIALS[CRC_BITS])
        pilot_length = 2**row_bits
        super().__init__(message_bits, slots * (PILOT_STAGES * pilot_length + code_length // 2))
        self.slots = slots
        self.row_bits = row_bits
        self.code_length = code_length
        self.pilot_power = pilot_power
        self.list_size = list_size
        self.decoder = ListDecoder(code, list_size)
        self.data_power = 1 / (pilot_power * PILOT_STAGES * pilot_length + code_length // 2)
        self.register_buffer(
            "rows", torch.from_numpy(hadamard(pilot_length, "i1")), persistent=False
        )

    def transmit(self, messages: Tensor) -> Tensor:
        """Modulate uint8 messages `[K, B]` to complex signals `[K, n]` of unit energy."""
        slots = _bits_to_integer(messages[:, -SLOT_BITS:]).unsqueeze(-1) % self.slots
        is_own_slot = slots == torch.arange(self.slots, device=messages.device)
        return (is_own_slot.unsqueeze(-1) * self._slot_signals(messages).unsqueeze(-2)).flatten(-2)

    def decode(self, y: Tensor, noise_variance: float, users: int) -> Tensor:
        """Decode one frame `y [n, M]` slot by slot, to uint8 messages `[D, B]`.

        If more than `users` messages are decoded, those with the strongest channels are returned.
        """
        noise = max(noise_variance, NOISE_FLOOR)
        per_slot = [self._decode_slot(slot, noise) for slot in y.chunk(self.slots)]
        messages, channels = map(torch.cat, zip(*per_slot, strict=True))
        return messages[energy(channels).argsort(descending=True, stable=True)[:users]]

    def _pilot_rows(self, messages: Tensor) -> Tensor:
        """The Hadamard row that each message `[K, B]` picks in each stage: int64 `[K, 2]`."""
        return _bits_to_integer(
            messages[:, : PILOT_STAGES * self.row_bits].unflatten(-1, (PILOT_STAGES, -1))
        )

    def _slot_signals(self, messages: Tensor) -> Tensor:
        """Modulate messages `[K, B]` to their pilots and data within one slot, `[K, n/slots]`."""
        pilots = self.pilot_power**0.5 * self.rows[self._pilot_rows(messages)].flatten(1).float()
        data = symbols_of(1 - 2 * self.decoder.code.encode(messages).float())
        return self.data_power**0.5 * torch.cat([pilots.to(data.dtype), data], -1)

    def _decode_slot(self, y: Tensor, noise_variance: float) -> tuple[Tensor, Tensor]:
        """Decode and cancel the users of one slot `y [n/slots, M]`, until no stage adds any.

        Returns their messages `[D, B]` and their channels `[D, M]`.
        """
        known = y.new_zeros(0, self.message_bits, dtype=torch.uint8)
        channels = y[:0]
        residual = y
        stage = 0
        stages_without_gain = 0
        while stages_without_gain < PILOT_STAGES and len(known) < len(y):
            new = self._detect_and_decode(residual, stage, noise_variance)
            new = new[~equal_rows(new, known).any(-1)]
            stage = (stage + 1) % PILOT_STAGES
            stages_without_gain = 0 if len(new) else stages_without_gain + 1
            if len(new):
                known = torch.cat([known, new])
                signals = self._slot_signals(known)
                ridge = y.real.new_full((), NOISE_FLOOR)
                channels = solve_regularised(gram(signals), ridge, correlate(signals, y))
                residual = y - mix(signals, channels)
        return known, channels

    def _detect_and_decode(self, residual: Tensor, stage: int, noise_variance: float) -> Tensor:
        """Detect the pilots in use in one stage of a slot, and decode one word for each.

        `residual` is `[n/slots, M]`. Returns the messages `[D, B]` that pass the CRC and whose
        leading bits pick the pilot on which they were found.
        """
        pilot_length = len(self.rows)
        antennas = residual.shape[-1]
        pilots = residual[stage * pilot_length :][:pilot_length]
        data = residual[PILOT_STAGES * pilot_length :]
        matched = self.rows.to(pilots.dtype) @ pilots / pilot_length**0.5
        threshold = noise_variance * gammainccinv(antennas, FALSE_ALARM_RATE)
        active_rows = (energy(matched) > threshold).nonzero().flatten()
        if not len(active_rows):
            return residual.new_zeros(0, self.message_bits, dtype=torch.uint8)
        pilot_energy = self.pilot_power * self.data_power * pilot_length
        channels = matched[active_rows] * (pilot_energy**0.5 / (pilot_energy + noise_variance))
        interference_power = power(data).mean().clamp_min(noise_variance)
        llrs = llrs_of(self.data_power**0.5 * channels.conj() @ data.mT / interference_power)
        words = self.decoder(llrs)
        # On silence the all-zero word passes the CRC, but it does not correlate with the LLRs.
        agrees_with_llrs = (llrs * (1 - 2 * words.codewords.float())).sum(-1) > 0
        picks_its_pilot = self._pilot_rows(words.bits)[:, stage] == active_rows
        return words.bits[words.passed & agrees_with_llrs & picks_its_pilot]


def _bits_to_integer(bits: Tensor) -> Tensor:
    """Read the last axis of `bits` as an int64, least significant bit first."""
    return (bits.long() << torch.arange(bits.shape[-1], device=bits.device)).sum(-1)
