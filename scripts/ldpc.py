"""The 5G LDPC code beside the polar code, on the same frames: python -m scripts.ldpc"""

from typing import Any

from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from torch import Tensor

from torchfasura import Codebook, Receiver, Scheme
from torchfasura.experiments import Setup, sweep
from torchfasura.scheme import CustomCodebook

USERS, LEVELS, FRAMES = 100, [-12.5, -11.5], 24


class LdpcCodebook(CustomCodebook):
    def __init__(self, scheme: Scheme, seed: int = 0) -> None:
        super().__init__(scheme, seed)
        bits = scheme.payload_bits + scheme.crc_bits
        self.encoder = LDPC5GEncoder(bits, scheme.code_length, device="cpu")
        self.decoder = LDPC5GDecoder(self.encoder, num_iter=30, device="cpu")

    def encode(self, bits: Tensor) -> Any:
        return self.encoder(bits)

    def decode(self, llrs: Tensor) -> Any:
        return self.decoder(-llrs)  # Sionna's logits are positive for bit 1


def main() -> None:
    for code, kind in {"polar": Codebook, "ldpc": LdpcCodebook}.items():
        codebook = kind(Scheme.paper(USERS))
        receivers = [
            {"name": name, "preset": Receiver.preset(name, codebook)} for name in ("paper", "best")
        ]
        setup = Setup(seed=1, output=f"results/codes/{code}.jsonl")
        print(sweep(receivers, USERS, ebn0_db=LEVELS, frames=FRAMES, setup=setup))


if __name__ == "__main__":
    main()
