"""The codebook that every device and the receiver share."""

import hashlib
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchfasura.core.errors import InputError, check_integer
from torchfasura.core.modules import forward_hooks, own_attributes
from torchfasura.core.state import preserve_state
from torchfasura.core.tensors import as_integers, from_integers, has_parameters, lookup, unpack_bits
from torchfasura.functional.modulation import build_signals, symbols_of
from torchfasura.polar import PolarCode
from torchfasura.scheme.coding import Coding
from torchfasura.scheme.seeded_tables import Tables, draw_tables
from torchfasura.scheme.sizes import Scheme
from torchfasura.scheme.user_tables import check_code, check_tables, frozen_columns

PROBE_MESSAGES = 64


class Codebook(nn.Module):
    """Pilots, spreading sequences, frozen values and interleavers, by index.

    It is rebuilt from its scheme and seed, so its `state_dict` is empty. All tables are integer
    buffers: `.to(device)` moves them and `.to(dtype)` cannot harm them. Look-ups take int64
    `indices [...]`, and give complex64 where they are complex.

    Args:
        scheme: The sizes.
        seed: From 0 to 2^63 − 1. One seed gives one codebook on every machine and version.

    Example:
        >>> from torchfasura import Codebook, Scheme
        >>> codebook = Codebook(Scheme.small(), seed=7)
        >>> codebook.transmit(codebook.probe()).shape
        torch.Size([64, 320])
    """

    sequence_patterns: Tensor
    choice_table: Tensor
    frozen_table: Tensor
    interleaver_table: Tensor

    def __init__(self, scheme: Scheme, seed: int = 0) -> None:
        super().__init__()
        if not isinstance(scheme, Scheme):
            raise InputError(f"a Codebook needs a Scheme, such as Scheme.paper(); got {scheme!r}")
        check_integer("the codebook seed", seed, 0, 2**63 - 1)
        self._adopt(scheme, int(seed), scheme.polar_code(), draw_tables(scheme, int(seed)))

    @classmethod
    def from_arrays(
        cls,
        scheme: Scheme,
        pilots: Any,
        spreading: Any,
        frozen_values: Any = None,
        interleavers: Any = None,
        information_set: Any = None,
        crc_polynomial: int | None = None,
        spreading_choices: Any = None,
        frozen_set: Any = None,
    ) -> "Codebook":
        """The codebook of another transmitter, from tensors or NumPy arrays.

        Positions count from zero. Any table but `pilots` may have one row, for every index.

        Args:
            scheme: The sizes.
            pilots: complex `[J, n_p]`, each of energy `scheme.pilot_energy`.
            spreading: complex `[J, T, L]`, each of energy `scheme.symbol_energy`; or `[S, L]`
                together with `spreading_choices`.
            frozen_values: bits `[J, frozen bits]`, for the positions in `frozen_set`. Zero by
                default.
            interleavers: `[J, n_c]`. Sent bit i is codeword bit `interleavers[j, i]`.
            information_set: The position of each payload bit and then of each CRC bit, in the order
                in which they are written. By default the scheme's. A longer list is a reliability
                order from worst to best, whose best positions are filled in rising position.
            crc_polynomial: With its leading term, such as `0x11021`. By default the scheme's.
            spreading_choices: `[J, T]`, rows of `spreading`.
            frozen_set: The position of each column of `frozen_values`. By default rising.
        """
        code = check_code(scheme, information_set, crc_polynomial)
        columns = frozen_columns(code, frozen_set)
        tables = check_tables(
            scheme, pilots, spreading, spreading_choices, frozen_values, interleavers, columns
        )
        return cls._of_tables(scheme, code, tables)

    @classmethod
    def _of_tables(cls, scheme: Scheme, code: PolarCode, tables: Tables) -> "Codebook":
        codebook = cls.__new__(cls)
        nn.Module.__init__(codebook)
        codebook._adopt(scheme, None, code, tables)
        return codebook

    def _adopt(self, scheme: Scheme, seed: int | None, code: PolarCode, tables: Tables) -> None:
        self.scheme, self.seed, self.code, self.pilots = scheme, seed, code, tables.pilots
        self.register_buffer("sequence_patterns", as_integers(tables.sequences), persistent=False)
        self.register_buffer("choice_table", tables.choices, persistent=False)
        self.register_buffer("frozen_table", tables.frozen_bytes, persistent=False)
        self.register_buffer("interleaver_table", tables.interleavers, persistent=False)

    def __repr__(self) -> str:
        sizes = (
            "message_bits",
            "index_bits",
            "channel_uses",
            "pilot_length",
            "spreading_length",
            "code_length",
            "crc_bits",
        )
        shown = ", ".join(f"{name}={getattr(self.scheme, name)}" for name in sizes)
        return f"Codebook({shown}, {'from arrays' if self.seed is None else f'seed={self.seed}'})"

    @property
    def device(self) -> torch.device:
        """The device that holds the tables, and on which signals are made."""
        return self.choice_table.device

    @property
    def message_bits(self) -> int:
        """Bits in a message, index bits included (B)."""
        return self.scheme.message_bits

    @property
    def coding(self) -> Coding:
        """The channel code, through which the decoder and confidence undo `symbols`."""
        return Coding(self)

    @property
    def sequences(self) -> Tensor:
        """The pool `[S, L]` from which every symbol of every index takes its sequence."""
        return from_integers(self.sequence_patterns)

    def choices(self, indices: Tensor) -> Tensor:
        """The row of `sequences` that spreads each symbol of each index, int32 `[..., T]`."""
        return self._rows(self.choice_table, indices).int()

    def spreading(self, indices: Tensor) -> Tensor:
        """Complex spreading sequences `[..., T, L]`, each of energy `scheme.symbol_energy`."""
        return lookup(self.sequences, self.choices(indices))

    def frozen_values(self, indices: Tensor) -> Tensor:
        """Each index's values for the polar code's frozen positions, uint8 `[..., frozen bits]`."""
        return unpack_bits(self._rows(self.frozen_table, indices), self.scheme.frozen_bits)

    def interleavers(self, indices: Tensor) -> Tensor:
        """int64 `[..., n_c]`: sent bit i is codeword bit `interleavers[i]`."""
        return self._rows(self.interleaver_table, indices).long()

    def indices_of(self, messages: Tensor) -> Tensor:
        """The index that leads each message `[..., B]`."""
        leading = messages[..., : self.scheme.index_bits].long()
        return (leading << self._places(messages)).sum(-1)

    def messages_of(self, indices: Tensor, payloads: Tensor) -> Tensor:
        """Whole uint8 messages `[..., B]` from indices `[...]` and payloads."""
        leading = indices.unsqueeze(-1) >> self._places(indices) & 1
        return torch.cat([leading.to(torch.uint8), payloads], -1)

    def symbols(self, messages: Tensor) -> Tensor:
        """QPSK symbols `[..., T]` of uint8 messages `[..., B]`."""
        return symbols_of(self.coding.signs(messages))

    def signals(self, indices: Tensor, symbols: Tensor) -> Tensor:
        """Signals `[..., n]` that carry hard or soft `symbols [..., T]`, in their dtype."""
        return build_signals(self.pilots(indices), self.spreading(indices), symbols)

    def transmit(self, messages: Tensor) -> Tensor:
        """Signals `[..., n]` of uint8 messages `[..., B]`. `Transmitter` also checks them."""
        return self.signals(self.indices_of(messages), self.symbols(messages))

    def tables_only(self) -> "Codebook":
        """A plain `Codebook` that shares its pilots and tables, and none of its methods."""
        rows = self.choice_table, self.frozen_table, self.interleaver_table
        tables = Tables(self.pilots, self.sequences.detach(), *rows)
        return Codebook._of_tables(self.scheme, self.code, tables)

    def for_gradients(self) -> "Codebook":
        """Itself, as the stages are to see it when a gradient is taken."""
        return self

    def checksum(self) -> str:
        """SHA-256 of everything that shapes a signal, in hexadecimal.

        Where a class of your own takes part, its parameters and some of its signals count too.
        """
        if self.is_stock:
            return self.tables_checksum()
        digest = hashlib.sha256(self.tables_checksum().encode())
        with preserve_state(self, self.device):
            for values in (*self.parameters(), self.transmit(self.probe())):
                digest.update(values.detach().cpu().resolve_conj().contiguous().numpy().tobytes())
        return digest.hexdigest()

    def tables_checksum(self) -> str:
        """SHA-256 of the polar code and the stored tables alone, in hexadecimal."""
        code = self.code
        digest = hashlib.sha256(
            repr((code.information_set, code.crc.polynomial, code.precoder)).encode()
        )
        for table in (*self.pilots.buffers(), *self.buffers(recurse=False)):
            digest.update(table.cpu().contiguous().numpy().data)
        return digest.hexdigest()

    @property
    def is_stock(self) -> bool:
        """Whether its tables say all about it: it has only our classes, and no weights."""
        return not has_parameters(self) and all(
            type(part).__module__.startswith("torchfasura.")
            and not (forward_hooks(part) or any(map(callable, own_attributes(part).values())))
            for part in self.modules()
        )

    def probe(self) -> Tensor:
        """A few uint8 messages `[64, B]`, always the same, on which to try the codebook."""
        return probe_messages(self.message_bits).to(self.device)

    def _places(self, beside: Tensor) -> Tensor:
        return torch.arange(self.scheme.index_bits - 1, -1, -1, device=beside.device)

    def _rows(self, table: Tensor, indices: Tensor) -> Tensor:
        return lookup(table, indices if len(table) == self.scheme.indices else indices % len(table))


def probe_messages(message_bits: int) -> Tensor:
    """The messages of `Codebook.probe`, for any transmitter."""
    bits = np.random.Philox(key=0).random_raw((PROBE_MESSAGES, message_bits)) & 1
    return torch.from_numpy(bits.astype(np.uint8))


def is_seeded(codebook: Codebook) -> bool:
    """Whether its scheme and seed alone give the same signals again."""
    seed = codebook.seed
    return seed is not None and codebook.checksum() == _seeded_checksum(codebook.scheme, seed)


@lru_cache(maxsize=16)
def _seeded_checksum(scheme: Scheme, seed: int) -> str:
    return Codebook(scheme, seed).checksum()
