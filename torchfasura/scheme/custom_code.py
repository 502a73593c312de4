"""A codebook with a channel code of the user's own."""

from typing import Any

import torch
from torch import Tensor

from torchfasura.core.errors import InputError
from torchfasura.core.plain import from_numpy
from torchfasura.core.tensors import as_bits, first_true, take_rows
from torchfasura.polar import Decision
from torchfasura.scheme.codebook import Codebook
from torchfasura.scheme.coding import Coding

CLEAR_LLR = 8.0


class CustomCodebook(Codebook):
    """A codebook with your channel code in place of the polar code. Implement two methods.

    The code carries `k = payload_bits + crc_bits` bits in `n_c = code_length`. The library adds and
    checks the CRC, and applies each index's interleaver. Every preset and confidence use it.

    Example:
        >>> from torchfasura import Scheme
        >>> from torchfasura.scheme import CustomCodebook
        >>> class Repetition(CustomCodebook):
        ...     def encode(self, bits):
        ...         return bits.repeat(1, 4)
        ...
        ...     def decode(self, llrs):
        ...         return llrs.unflatten(1, (4, -1)).sum(1) < 0
        >>> codebook = Repetition(Scheme.named("small", message_bits=30))  # k = 20 + 12
        >>> codebook.transmit(codebook.probe()).shape
        torch.Size([64, 320])
    """

    def encode(self, bits: Tensor) -> Tensor:
        """The codewords `[W, n_c]` of float32 `bits [W, k]`, as zeros and ones of any dtype."""
        raise NotImplementedError

    def decode(self, llrs: Tensor) -> Tensor:
        """The likeliest bits `[W, k]`, from float32 `llrs [W, n_c]`. Positive means bit 0.

        A list decoder may return `[W, paths, k]`, likeliest first. The first path that passes the
        CRC is then taken.
        """
        raise NotImplementedError

    @property
    def coding(self) -> Coding:
        """Your code, behind the CRC and the interleavers."""
        return CustomCoding(self)


class CustomCoding(Coding):
    """Calls a `CustomCodebook`'s two methods, on the wanted words alone, and checks the results."""

    has_list = False

    def likeliest(self, indices: Tensor, llrs: Tensor, wanted: Tensor) -> Tensor:
        paths = self._paths(self._deinterleaved(indices, llrs), wanted)
        return self._interleaved(indices, 1 - 2 * self._codewords(paths[..., 0, :]).to(llrs.dtype))

    def check(self) -> None:
        messages = self.codebook.probe()[:8]
        indices, payloads = self._parts(messages)
        everyone = torch.ones_like(indices, dtype=torch.bool)
        decision = self.decide(indices, CLEAR_LLR * self.signs(messages), everyone, 1)
        if not (decision.passed.all() and torch.equal(decision.bits, payloads)):
            raise InputError(
                f"{self._name('decode')} does not undo `encode`, even with no noise. A positive "
                "LLR means bit 0, so a decoder that takes logits, as Sionna's do, needs -llrs"
            )

    def _encode(self, indices: Tensor, payloads: Tensor) -> Tensor:
        return self._codewords(self.codebook.code.crc(payloads))

    def _decode(self, indices: Tensor, llrs: Tensor, wanted: Tensor, list_size: int) -> Decision:
        paths, size = self._paths(llrs, wanted), self.codebook.scheme.payload_bits
        passing = (self.codebook.code.crc(paths[..., :size]) == paths).all(-1)
        bits, passed = (
            take_rows(paths, first_true(passing, 1)).squeeze(-2),
            passing.any(-1) & wanted,
        )
        # A failed word, encoded again, would say less of the symbols than the LLRs' signs do.
        codewords = torch.where(passed.unsqueeze(-1), self._codewords(bits), llrs < 0)
        means = (1 - 2 * codewords.to(llrs.dtype)) * passed.unsqueeze(-1)
        return Decision(bits[..., :size], passed, codewords, means)

    def _codewords(self, bits: Tensor) -> Tensor:
        rows, length = bits.reshape(-1, bits.shape[-1]), self.codebook.scheme.code_length
        codewords = rows.new_zeros(0, length)
        if len(rows):
            codewords = self._bits("encode", rows.float(), length, most_axes=2)
        return codewords.reshape(*bits.shape[:-1], length)

    def _paths(self, llrs: Tensor, wanted: Tensor) -> Tensor:
        """uint8 `[..., paths, k]`, and zero where not wanted."""
        rows, scheme = llrs[wanted].float(), self.codebook.scheme
        size = scheme.payload_bits + scheme.crc_bits
        found = rows.new_zeros(0, size, dtype=torch.uint8)
        if len(rows):
            found = self._bits("decode", rows, size, most_axes=3)
        found = found if found.ndim == 3 else found.unsqueeze(1)
        paths = found.new_zeros(*wanted.shape, *found.shape[1:])
        paths[wanted] = found
        return paths

    def _bits(self, method: str, rows: Tensor, length: int, most_axes: int) -> Tensor:
        with torch.no_grad():
            output: Any = from_numpy(getattr(self.codebook, method)(rows), rows.device)
        bits = as_bits(f"what {self._name(method)} returns", output, length)
        if not 2 <= bits.ndim <= most_axes or len(bits) != len(rows):
            raise InputError(
                f"{self._name(method)} was given {len(rows)} words and returned shape "
                f"{list(bits.shape)}: it must be {[len(rows), length]}"
            )
        return bits

    def _name(self, method: str) -> str:
        return f"{type(self.codebook).__name__}.{method}"
