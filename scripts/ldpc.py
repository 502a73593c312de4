"""The 5G LDPC code beside the polar code: python -m scripts.ldpc"""

from typing import Any

import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from torch import Tensor, nn

from torchfasura import Codebook, Receiver, Scheme
from torchfasura.experiments import Setup, compare
from torchfasura.scheme import CustomCodebook

USERS = 100
EBN0_DB = -12.3
FRAMES = 30


# A codebook with Sionna's 5G LDPC code in place of the polar code.
class LdpcCodebook(CustomCodebook):
    def __init__(self, scheme: Scheme, seed: int = 0) -> None:
        super().__init__(scheme, seed)
        bits = scheme.payload_bits + scheme.crc_bits
        self.length = min(scheme.code_length, 5 * bits)  # below rate 1/5, some bits are repeated
        self.encoder = LDPC5GEncoder(bits, self.length, device="cpu")
        self.decoder = LDPC5GDecoder(self.encoder, num_iter=30, device="cpu")

    def encode(self, bits: Tensor) -> Any:
        return self.encoder(bits)[:, torch.arange(self.scheme.code_length) % self.length]

    def decode(self, llrs: Tensor) -> Any:
        rows = nn.functional.pad(llrs, (0, -llrs.shape[1] % self.length))
        summed = rows.unflatten(1, (-1, self.length)).sum(1)
        return self.decoder(-summed)  # Sionna's logits are positive for bit 1


def main() -> None:
    scheme = Scheme.paper(USERS)
    codebooks = {"polar": Codebook(scheme), "LDPC": LdpcCodebook(scheme)}
    receivers = [
        {"name": f"{preset}, {code}", "preset": Receiver.preset(preset, codebook)}
        for preset in ("paper", "best")
        for code, codebook in codebooks.items()
    ]
    setup = Setup(seed=1, output="results/training/ldpc.jsonl")
    print(compare(receivers, USERS, EBN0_DB, FRAMES, thresholds=False, setup=setup))


if __name__ == "__main__":
    main()
