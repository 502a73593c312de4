"""A codebook in which the caller's own channel code replaces the polar code."""

from typing import Any

import torch
from torch import Tensor

from torchfasura.core.errors import InputError
from torchfasura.core.plain import from_numpy
from torchfasura.core.tensors import as_bits, first_true, take_rows
from torchfasura.polar import Decision, ListDecoder
from torchfasura.scheme.codebook import Codebook
from torchfasura.scheme.coding import Coding

# The magnitude of the error-free LLRs with which a custom decoder is tested.
NOISELESS_LLR = 8.0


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
        """Encode W words of float32 `bits [W, k]` to codewords `[W, n_c]`, of any dtype."""
        raise NotImplementedError

    def decode(self, llrs: Tensor) -> Tensor:
        """Decode float32 `llrs [W, n_c]` to bits `[W, k]`. A positive LLR means bit 0.

        A list decoder may return `[W, paths, k]`, likeliest first. The first path that passes the
        CRC is then taken.
        """
        raise NotImplementedError

    @property
    def coding(self) -> Coding:
        """The channel code: the library's CRC and interleavers around `encode` and `decode`."""
        return CustomCoding(self)


class CustomCoding(Coding):
    """A `Coding` that calls a `CustomCodebook`'s `encode` and `decode`, and checks the results."""

    has_list = False

    def likeliest_signs(self, indices: Tensor, llrs: Tensor, wanted: Tensor) -> Tensor:
        """Re-encode the custom decoder's first path to signs `[..., C, n_c]`, ignoring the CRC."""
        paths = self._decode_with_codebook(self._deinterleave(indices, llrs), wanted)
        return self._interleave(
            indices, 1 - 2 * self._encode_with_codebook(paths[..., 0, :]).to(llrs.dtype)
        )

    def check(self) -> None:
        """Raise `InputError` unless `decode` recovers a few encoded messages without noise."""
        messages = self.codebook.probe()[:8]
        indices, payloads = self._split_messages(messages)
        wanted = torch.ones_like(indices, dtype=torch.bool)
        decision = self.decide(indices, NOISELESS_LLR * self.signs(messages), wanted, 1)
        if not (decision.passed.all() and torch.equal(decision.bits, payloads)):
            raise InputError(
                f"{self._qualified_name('decode')} does not undo `encode`, even with no noise. "
                "A positive LLR means bit 0, so a decoder that takes logits, as Sionna's do, "
                "needs -llrs"
            )

    def _encode(self, indices: Tensor, payloads: Tensor) -> Tensor:
        """Append the CRC to the payloads, and encode them to `[..., n_c]` with the custom code."""
        return self._encode_with_codebook(self.codebook.code.crc(payloads))

    def _decode(self, indices: Tensor, llrs: Tensor, wanted: Tensor, list_size: int) -> Decision:
        """Decode deinterleaved LLRs with the custom code. Take the first path to pass the CRC."""
        paths = self._decode_with_codebook(llrs, wanted)
        payload_bits = self.codebook.scheme.payload_bits
        passes_crc = (self.codebook.code.crc(paths[..., :payload_bits]) == paths).all(-1)
        bits = take_rows(paths, first_true(passes_crc, 1)).squeeze(-2)
        passed = passes_crc.any(-1) & wanted
        # A failed word, encoded again, would say less of the symbols than the LLRs' signs do.
        codewords = torch.where(passed.unsqueeze(-1), self._encode_with_codebook(bits), llrs < 0)
        means = (1 - 2 * codewords.to(llrs.dtype)) * passed.unsqueeze(-1)
        return Decision(bits[..., :payload_bits], passed, codewords, means)

    def _list_decoder(self, list_size: int) -> ListDecoder:
        """Raise `InputError`, as the polar code's list says nothing of a custom code's words."""
        raise InputError(
            "soft output and the loss `words` need the polar code's list decoder, but "
            f"{type(self.codebook).__name__} is a CustomCodebook, which has no list: "
            "use a Codebook, or work with the LLRs and the decoder's Words"
        )

    def _encode_with_codebook(self, bits: Tensor) -> Tensor:
        """Call `codebook.encode` on bits `[..., k]`, and return uint8 codewords `[..., n_c]`."""
        rows = bits.reshape(-1, bits.shape[-1])
        length = self.codebook.scheme.code_length
        codewords = rows.new_zeros(0, length)
        if len(rows):
            codewords = self._call_and_check("encode", rows.float(), length, max_axes=2)
        return codewords.reshape(*bits.shape[:-1], length)

    def _decode_with_codebook(self, llrs: Tensor, wanted: Tensor) -> Tensor:
        """Call `codebook.decode` on the `wanted [...]` words among `llrs [..., n_c]`.

        Returns uint8 `[..., paths, k]`, which is zero for the other words. A decoder without a list
        gives one path.
        """
        rows = llrs[wanted].float()
        scheme = self.codebook.scheme
        bit_count = scheme.payload_bits + scheme.crc_bits
        decoded = rows.new_zeros(0, bit_count, dtype=torch.uint8)
        if len(rows):
            decoded = self._call_and_check("decode", rows, bit_count, max_axes=3)
        decoded = decoded if decoded.ndim == 3 else decoded.unsqueeze(1)
        paths = decoded.new_zeros(*wanted.shape, *decoded.shape[1:])
        paths[wanted] = decoded
        return paths

    def _call_and_check(self, method: str, rows: Tensor, length: int, max_axes: int) -> Tensor:
        """Call the codebook's `method` on `rows [W, _]`, and return the result as uint8 bits.

        Raises `InputError` unless the result has W rows, `length` bits on its last axis, and at
        most `max_axes` axes.
        """
        with torch.no_grad():
            output: Any = from_numpy(getattr(self.codebook, method)(rows), rows.device)
        bits = as_bits(f"what {self._qualified_name(method)} returns", output, length)
        if not 2 <= bits.ndim <= max_axes or len(bits) != len(rows):
            raise InputError(
                f"{self._qualified_name(method)} was given {len(rows)} words and returned shape "
                f"{list(bits.shape)}: it must be {[len(rows), length]}"
            )
        return bits

    def _qualified_name(self, method: str) -> str:
        """`ClassName.method` of the custom codebook, for error messages."""
        return f"{type(self.codebook).__name__}.{method}"
