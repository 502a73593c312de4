"""Messages to waveforms."""

import torch
from torch import Tensor, nn

from torchfasura.core.errors import InputError
from torchfasura.core.plain import from_numpy
from torchfasura.core.tensors import as_bits
from torchfasura.scheme.codebook import Codebook


class Transmitter(nn.Module):
    """A pilot, then each QPSK symbol of the polar codeword times its spreading sequence."""

    precision: Tensor

    def __init__(self, codebook: Codebook) -> None:
        super().__init__()
        self.codebook = codebook
        # Empty: it only lets `.double()` choose the output's dtype.
        self.register_buffer("precision", torch.empty(0, dtype=torch.float32), persistent=False)

    def forward(self, bits: Tensor) -> Tensor:
        """Bits `[..., K, B]` of any dtype to unit-energy signals `[..., K, n]`.

        The signals are complex64, or complex128 after `.double()`.
        """
        codebook = self.codebook
        messages = as_bits(
            "the messages", from_numpy(bits, codebook.device), codebook.scheme.message_bits
        )
        if messages.device != codebook.device:
            raise InputError(
                f"the messages are on {messages.device} and the codebook on {codebook.device}: "
                "move one with .to(device)"
            )
        signals = codebook.transmit(messages)
        return signals.to(torch.promote_types(self.precision.dtype, torch.complex64))
