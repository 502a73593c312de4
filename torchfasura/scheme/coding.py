"""A codebook's channel code, as the transmitter, the decoder and confidence use it."""

import warnings
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchfasura.core.tensors import real_imag_pairs
from torchfasura.polar import Decision, ListDecoder

NEIGHBOURS = 4  # list size of the search for a likelier word
list_decoder = lru_cache(maxsize=16)(ListDecoder)


class Coding:
    """The polar code, with each index's frozen values. Bits and LLRs are in the order sent."""

    has_list = True

    def __init__(self, codebook: Any) -> None:
        self.codebook = codebook

    def signs(self, messages: Tensor) -> Tensor:
        """The coded bits `[..., n_c]` of uint8 messages `[..., B]`, as +1 for 0 and −1 for 1."""
        indices, payloads = self._parts(messages)
        return 1 - 2 * self._interleaved(indices, self._encode(indices, payloads)).float()

    def decide(self, indices: Tensor, llrs: Tensor, wanted: Tensor, list_size: int) -> Decision:
        """Decode `llrs [..., C, n_c]`. The words that are not `wanted [..., C]` never pass."""
        ordered = self._deinterleaved(indices, llrs)
        bits, passed, *words = self._decode(indices, ordered, wanted, list_size)
        return Decision(bits, passed, *(self._interleaved(indices, each) for each in words))

    def likeliest(self, indices: Tensor, llrs: Tensor, wanted: Tensor) -> Tensor:
        """The mean signs `[..., C, n_c]` of the likeliest codewords, whatever their CRC says."""
        return self.decide(indices, llrs, wanted, NEIGHBOURS).means

    def check(self) -> None:
        """Say so if `decide` cannot undo what the codebook sends."""
        if not self.codebook.is_stock:
            messages = self.codebook.probe()
            sent = real_imag_pairs(self.codebook.symbols(messages)).sign()
            if not torch.equal(sent.float(), self.signs(messages)):
                warnings.warn(
                    f"{type(self.codebook).__name__} does not send polar codewords, which "
                    "PolarDecoder looks for: give its code as a torchfasura.scheme.CustomCodebook",
                    stacklevel=1,
                )

    def _parts(self, messages: Tensor) -> tuple[Tensor, Tensor]:
        return self.codebook.indices_of(messages), messages[..., self.codebook.scheme.index_bits :]

    def _interleaved(self, indices: Tensor, values: Tensor) -> Tensor:
        return values.gather(-1, self.codebook.interleavers(indices))

    def _deinterleaved(self, indices: Tensor, values: Tensor) -> Tensor:
        return torch.empty_like(values).scatter_(-1, self.codebook.interleavers(indices), values)

    def _encode(self, indices: Tensor, payloads: Tensor) -> Tensor:
        return self.codebook.code.encode(payloads) ^ self._cosets(indices)

    def _decode(self, indices: Tensor, llrs: Tensor, wanted: Tensor, list_size: int) -> Decision:
        decoder = list_decoder(self.codebook.code, list_size)
        return decoder.decode(llrs, self._cosets(indices), wanted)

    def _cosets(self, indices: Tensor) -> Tensor:
        return self.codebook.code.coset(self.codebook.frozen_values(indices))
