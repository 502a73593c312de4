"""Compares the Triton list decoder with the tensorised one, under Triton's interpreter.

test_fused.py runs this as a script, because the interpreter must be chosen before Triton is loaded.
"""

import torch

from torchfasura import Scheme, pure_torch
from torchfasura.kernels import fused_layout
from torchfasura.polar import STANDARD_POLYNOMIALS, ListDecoder, PolarCode, fused

fused.DEVICE_TYPES.add("cpu")
fused_layout.MAX_SCRATCH_BYTES = 2**11  # This makes each program decode several words.
CASES = [
    (PolarCode(2, 1), 2, 3),
    (PolarCode(8, 4), 4, 3),
    (PolarCode(32, 4, STANDARD_POLYNOMIALS[3]), 8, 3),
    (PolarCode(128, 1), 2, 2),
    (PolarCode(128, 9, STANDARD_POLYNOMIALS[3]), 2048, 1),
    (Scheme.paper().polar_code(), 64, 1),
]
torch.set_num_threads(1)
torch.manual_seed(0)
for number, (code, paths, words) in enumerate(CASES):
    decoder = ListDecoder(code, paths)
    rate = code.message_bits / code.length
    search = decoder._fused
    if number == 1:
        assert search.is_usable_on(torch.device("cpu"))  # This runs the trial on first use.
    search._tables[torch.device("cpu")] = [
        *map(torch.from_numpy, search.layout.tables(search.steps))
    ]
    signs = 1 - 2 * code(torch.randint(2, (words + 1, code.message_bits))).float()
    snr = rate * torch.linspace(0.5, 2, words + 1)[:, None]
    # Sums of these rounded LLRs are exact, so the order of adding cannot change a decision.
    llrs = ((4 * snr * signs + (8 * snr).sqrt() * torch.randn(signs.shape)) * 2**13).round() / 2**13
    wanted = torch.arange(words + 1) != 1
    results = search(llrs, wanted)
    with pure_torch():
        expected = search.reference(llrs)
    for result, reference in zip(results, expected, strict=True):
        torch.testing.assert_close(result[wanted], reference[wanted], atol=1e-3, rtol=0)
        assert not result[~wanted].any()
    print(code.length, paths, results[1][wanted].tolist())
