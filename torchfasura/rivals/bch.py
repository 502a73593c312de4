"""A shortened BCH code that corrects two errors, by looking its syndromes up."""

from itertools import combinations

import torch
from torch import Tensor, nn

from torchfasura.core.errors import check_integer
from torchfasura.core.modules import format_arguments
from torchfasura.core.tensors import lookup
from torchfasura.polar import Crc

# The generator polynomial of BCH(127, 113), and its parity bits and length before shortening.
GENERATOR = 0o41567
PARITY_BITS = 14
FULL_LENGTH = 127


class Bch(nn.Module):
    """The BCH(127, 113) code, shortened. It corrects two errors.

    A codeword is the message and then 14 parity bits, so `length = message_bits + 14`.

    Args:
        message_bits: Bits in a message, from 1 to 113.

    Attributes:
        errors: int64 `[2^14, 2]`: the positions of the errors behind each syndrome. The position
            `length` stands for no error.
    """

    errors: Tensor

    extra_repr = format_arguments

    def __init__(self, message_bits: int) -> None:
        super().__init__()
        check_integer("message_bits", message_bits, 1, FULL_LENGTH - PARITY_BITS)
        self.parity = Crc(message_bits, GENERATOR)
        self.length = message_bits + PARITY_BITS
        syndromes = [*self.parity.syndromes, 0]
        no_error = self.length
        errors = [(no_error, no_error)] * 2**PARITY_BITS
        for first, second in combinations(range(self.length + 1), 2):
            errors[syndromes[first] ^ syndromes[second]] = first, second
        self.register_buffer("errors", torch.tensor(errors), persistent=False)

    @property
    def message_bits(self) -> int:
        """Bits in a message, without the parity bits."""
        return self.length - PARITY_BITS

    def forward(self, messages: Tensor) -> Tensor:
        """Encode uint8 messages `[..., message_bits]` to codewords `[..., length]`."""
        return self.parity(messages)

    def correct(self, words: Tensor) -> tuple[Tensor, Tensor]:
        """Correct up to two errors in each of the uint8 `words [..., length]`.

        Returns:
            The corrected words `[..., length]`, and bool `[...]`: whether a codeword lay within two
            bits. Where none did, the word comes back unchanged.
        """
        syndrome_bits = (self(words[..., :-PARITY_BITS]) ^ words)[..., -PARITY_BITS:]
        syndromes = (
            syndrome_bits.long() << torch.arange(PARITY_BITS - 1, -1, -1, device=words.device)
        ).sum(-1)
        positions = torch.arange(self.length, device=words.device)
        flips = (lookup(self.errors, syndromes).unsqueeze(-1) == positions).any(-2)
        return words ^ flips, flips.any(-1) | (syndromes == 0)
