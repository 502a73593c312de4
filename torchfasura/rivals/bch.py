"""A shortened BCH code that corrects two errors, by looking its syndromes up."""

from itertools import combinations

import torch
from torch import Tensor, nn

from torchfasura.core.errors import check_integer
from torchfasura.core.tensors import lookup
from torchfasura.polar import Crc

GENERATOR, PARITY_BITS, FULL_LENGTH = 0o41567, 14, 127


class Bch(nn.Module):
    """The BCH(127, 113) code, shortened. It corrects two errors.

    A codeword is the message and then 14 parity bits, so `length = message_bits + 14`.

    Args:
        message_bits: Bits in a message, from 1 to 113.
    """

    errors: Tensor

    def __init__(self, message_bits: int) -> None:
        super().__init__()
        check_integer("message_bits", message_bits, 1, FULL_LENGTH - PARITY_BITS)
        self.parity, self.length = Crc(message_bits, GENERATOR), message_bits + PARITY_BITS
        syndromes, nowhere = [*self.parity.syndromes, 0], self.length
        errors = [(nowhere, nowhere)] * 2**PARITY_BITS
        for first, second in combinations(range(self.length + 1), 2):
            errors[syndromes[first] ^ syndromes[second]] = first, second
        self.register_buffer("errors", torch.tensor(errors), persistent=False)

    def forward(self, messages: Tensor) -> Tensor:
        """Encode uint8 messages `[..., message_bits]` to codewords `[..., length]`."""
        return self.parity(messages)

    def correct(self, words: Tensor) -> tuple[Tensor, Tensor]:
        """Correct up to two errors in each of the uint8 `words [..., length]`.

        Returns:
            The corrected words `[..., length]`, and bool `[...]`: whether a codeword lay within two
            bits. Where none did, the word comes back unchanged.
        """
        wrong = (self(words[..., :-PARITY_BITS]) ^ words)[..., -PARITY_BITS:]
        syndromes = (
            wrong.long() << torch.arange(PARITY_BITS - 1, -1, -1, device=words.device)
        ).sum(-1)
        places = torch.arange(self.length, device=words.device)
        flips = (lookup(self.errors, syndromes).unsqueeze(-1) == places).any(-2)
        return words ^ flips, flips.any(-1) | (syndromes == 0)
