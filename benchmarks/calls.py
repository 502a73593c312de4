"""Operator calls and host synchronisations on the path that CUDA takes, which decide its speed.

They are counted on the tests' second device, with the fused decoder as one launch and without it.
"""

from contextlib import nullcontext

import torch

from benchmarks.bench import Bench, Case, prepare_decoding
from torchfasura import Codebook, Receiver, Scheme
from torchfasura.experiments.formatting import format_table
from torchfasura.receiver import trace_stages

CASES = [Case("paper", 100, -12.3), Case("best", 100, -13.3)]


def run(_: Bench) -> str:
    """Return a table of the operator calls, host waits and GFLOPs of each case."""
    if not torch.__version__.startswith("2.13."):
        return "Counting calls needs torch 2.13, whose private hooks the second device uses."
    from tests.second_device import DEVICE, SecondDevice, fused_stand_in

    rows = []
    runs = [*((case, 1, fused) for fused in (True, False) for case in CASES), (CASES[0], 4, True)]
    with SecondDevice() as device:
        codebook = Codebook(Scheme.paper()).to(DEVICE)
        for case, batch, fused in runs:
            receiver = Receiver.preset(case.preset, codebook)
            decode = prepare_decoding(receiver, case, 0, batch)
            with (
                fused_stand_in(device) if fused else nullcontext(),
                trace_stages(receiver, timed=False) as trace,
            ):
                decode()  # The first call copies the constants to the device.
                device.counts.clear()
                decode()
            rounds = trace.rounds[-1].round.number
            decoder = "fused" if fused else "tensorised"
            calls = device.counts["calls"]
            waits = device.counts["waits"]
            gflop = f"{device.counts['flops'] / batch / 1e9:.1f}"
            rows.append((case, decoder, batch, rounds, calls // rounds, waits, gflop))
    header = (
        "frame",
        "decoder",
        "batch",
        "rounds",
        "calls a round",
        "waits a batch",
        "GFLOP a frame",
    )
    return format_table(header, rows)
