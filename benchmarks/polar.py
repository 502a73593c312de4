"""The list decoder beside Sionna's, on the same words, every one at the full list."""

import math

import numpy as np
import torch

from benchmarks.bench import Bench
from torchfasura import Scheme, pure_torch
from torchfasura.experiments.formatting import format_table
from torchfasura.polar import ListDecoder

WORDS = 400
LIST_SIZE = 64
EBN0_DB = 0.5


def run(bench: Bench) -> str:
    """Return a table of the time and the errors of each list decoder, on the same noisy words."""
    from sionna.phy.fec.polar import PolarSCLDecoder

    code = Scheme().polar_code()
    generator = torch.Generator().manual_seed(0)
    frozen = np.flatnonzero(code.is_frozen.numpy())
    bits = torch.randint(2, (WORDS, code.message_bits), generator=generator)
    variance = code.length / (2 * code.message_bits * 10 ** (EBN0_DB / 10))
    noise = math.sqrt(variance) * torch.randn(WORDS, code.length, generator=generator)
    llrs = (2 * (1 - 2 * code(bits).float() + noise) / variance).to(bench.device)
    ours = ListDecoder(code, LIST_SIZE).to(bench.device)
    sionna = PolarSCLDecoder(frozen, code.length, LIST_SIZE, "CRC16", device=str(bench.device))
    decoders = {
        "Sionna": lambda values: sionna(-values)[:, : code.message_bits],  # Sionna takes logits.
        "pure torch": pure_torch()(lambda values: ours(values).bits),
        "default path": lambda values: ours(values).bits,
    }
    seconds = {}
    errors = {}
    for name, decode in decoders.items():
        decode(llrs[:4])

        def decode_all(name: str = name) -> None:
            errors[name] = int((decoders[name](llrs).cpu() != bits).any(-1).sum())

        seconds[name] = min(bench.seconds(decode_all) for _ in range(1 if name == "Sionna" else 3))
    rows = [
        (name, f"{1e3 * spent / WORDS:.3f}", f"{seconds['Sionna'] / spent:.0f}", errors[name])
        for name, spent in seconds.items()
    ]
    header = f"(512, 84+16), list {LIST_SIZE}", "ms a word", "times Sionna", f"errors in {WORDS}"
    return format_table(header, rows)
