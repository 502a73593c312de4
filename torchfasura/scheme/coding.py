"""A codebook's channel code, as the transmitter, the decoder and confidence use it."""

import warnings
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchfasura.core.tensors import real_imag_pairs
from torchfasura.polar import Decision, ListDecoder, SoftOutput

# The list size with which confidence searches for a word likelier than the decoded one.
LIKELIEST_LIST_SIZE = 4
# `ListDecoder(code, list_size)`, cached so that each decoder's schedule is built only once.
cached_list_decoder = lru_cache(maxsize=16)(ListDecoder)


class Coding:
    """A codebook's channel code: CRC, polar code with each index's frozen values, and interleaver.

    The public methods take and return coded bits and LLRs in the order sent, which is after
    interleaving.

    Attributes:
        codebook: The codebook whose polar code and tables are used.
        has_list: Whether `decide` makes use of its `list_size`.
    """

    has_list = True

    def __init__(self, codebook: Any) -> None:
        self.codebook = codebook

    def signs(self, messages: Tensor) -> Tensor:
        """Encode uint8 messages `[..., B]` to signs `[..., n_c]`: +1 for bit 0, −1 for bit 1."""
        indices, payloads = self._split_messages(messages)
        return 1 - 2 * self._interleave(indices, self._encode(indices, payloads)).float()

    def decide(self, indices: Tensor, llrs: Tensor, wanted: Tensor, list_size: int) -> Decision:
        """Decode `llrs [..., C, n_c]` with the frozen values and interleavers of `indices`.

        `indices` and the mask `wanted` are `[..., C]`. A word that is not wanted never passes. The
        `Decision` holds payloads as its bits, and its codewords and means are in the order sent.
        """
        deinterleaved = self._deinterleave(indices, llrs)
        bits, passed, *per_coded_bit = self._decode(indices, deinterleaved, wanted, list_size)
        return Decision(
            bits, passed, *(self._interleave(indices, values) for values in per_coded_bit)
        )

    def soft(self, indices: Tensor, llrs: Tensor, wanted: Tensor, list_size: int) -> SoftOutput:
        """Return the list decoder's soft output in the order sent, for the arguments of `decide`.

        A word that is not wanted gives zeros.
        """
        decoder = self._list_decoder(list_size)
        deinterleaved = self._deinterleave(indices, llrs)
        posterior, extrinsic, probability = decoder.decode_soft(
            deinterleaved, self._cosets(indices), wanted
        )
        return SoftOutput(
            self._interleave(indices, posterior), self._interleave(indices, extrinsic), probability
        )

    def log_probability(
        self, messages: Tensor, llrs: Tensor, wanted: Tensor, list_size: int
    ) -> Tensor:
        """Return the log-probability `[..., C]` of uint8 `messages [..., C, B]`, or 0 if unwanted.

        Each row of `llrs [..., C, n_c]` is decoded as a word of its message's index.
        """
        decoder = self._list_decoder(list_size)
        indices, payloads = self._split_messages(messages)
        deinterleaved = self._deinterleave(indices, llrs)
        codewords = self._encode(indices, payloads)
        return decoder.log_probability(deinterleaved, codewords, self._cosets(indices), wanted)

    def likeliest_signs(self, indices: Tensor, llrs: Tensor, wanted: Tensor) -> Tensor:
        """Return the mean signs `[..., C, n_c]` of the likeliest codewords, ignoring the CRC."""
        return self.decide(indices, llrs, wanted, LIKELIEST_LIST_SIZE).means

    def check(self) -> None:
        """Warn if a subclass sends symbols that are not the polar codewords `decide` expects."""
        if not self.codebook.is_stock:
            messages = self.codebook.probe()
            sent = real_imag_pairs(self.codebook.symbols(messages)).sign()
            if not torch.equal(sent.float(), self.signs(messages)):
                warnings.warn(
                    f"{type(self.codebook).__name__} does not send polar codewords, which "
                    "PolarDecoder looks for: give its code as a torchfasura.scheme.CustomCodebook",
                    stacklevel=1,
                )

    def _split_messages(self, messages: Tensor) -> tuple[Tensor, Tensor]:
        """Split messages `[..., B]` into indices `[...]` and payloads `[..., payload_bits]`."""
        return self.codebook.indices_of(messages), messages[..., self.codebook.scheme.index_bits :]

    def _interleave(self, indices: Tensor, values: Tensor) -> Tensor:
        """Permute `values [..., n_c]` from codeword order to the order sent."""
        return values.gather(-1, self.codebook.interleavers(indices))

    def _deinterleave(self, indices: Tensor, values: Tensor) -> Tensor:
        """Permute `values [..., n_c]` from the order sent to codeword order."""
        return torch.empty_like(values).scatter_(-1, self.codebook.interleavers(indices), values)

    def _encode(self, indices: Tensor, payloads: Tensor) -> Tensor:
        """Encode payloads to uint8 codewords `[..., n_c]`, which are not yet interleaved."""
        return self.codebook.code.encode(payloads) ^ self._cosets(indices)

    def _decode(self, indices: Tensor, llrs: Tensor, wanted: Tensor, list_size: int) -> Decision:
        """Decode deinterleaved `llrs [..., C, n_c]`. The result is in codeword order too."""
        return self._list_decoder(list_size).decode(llrs, self._cosets(indices), wanted)

    def _list_decoder(self, list_size: int) -> ListDecoder:
        """Return the polar code's decoder that keeps `list_size` paths."""
        return cached_list_decoder(self.codebook.code, list_size)

    def _cosets(self, indices: Tensor) -> Tensor:
        """The uint8 word `[..., n_c]` that each index's frozen values XOR onto its codewords."""
        return self.codebook.code.coset(self.codebook.frozen_values(indices))
