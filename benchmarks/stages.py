"""Each stage's share of the time, and how near it runs to the machine's limits."""

from collections import Counter, defaultdict
from contextlib import ExitStack
from functools import partial

from benchmarks.bench import HEADLINES, Bench, Case, job
from benchmarks.counting import Counting
from torchfasura import Receiver
from torchfasura.experiments.formatting import table
from torchfasura.receiver import trace_stages
from torchfasura.stages import SLOTS


def run(bench: Bench) -> str:
    rows = []
    for case in HEADLINES:
        receiver = bench.receiver(case)
        work, decode = _work(receiver, case), job(receiver, case, 0)
        with trace_stages(receiver) as trace:
            total = bench.seconds(decode)
        for slot in SLOTS:
            seconds = sum(call.seconds for call in trace.calls if call.slot == slot)
            if seconds > total / 200:
                arithmetic = work[slot]["flops"] / seconds / bench.flop_rate
                traffic = work[slot]["bytes"] / seconds / bench.byte_rate
                rows.append(
                    (case, slot, *(f"{x:.0%}" for x in (seconds / total, arithmetic, traffic)))
                )
    return table(("frame", "stage", "of the time", "of GEMM rate", "of bandwidth"), rows)


def _work(receiver: Receiver, case: Case) -> dict[str, Counter[str]]:
    """What each stage asks of torch, apart from the stages that it calls."""
    decode, work = job(receiver, case, 0), defaultdict[str, Counter[str]](Counter)
    inside = ["loop"]

    def cross(slot: str | None, *_: object) -> None:
        work[inside[-1] if slot else inside.pop()] += counting.totals
        inside.extend([slot] if slot else [])
        counting.totals.clear()

    with ExitStack() as hooks, Counting() as counting:
        for slot in SLOTS:
            stage = getattr(receiver, slot)
            hooks.enter_context(stage.register_forward_pre_hook(partial(cross, slot)))
            hooks.enter_context(stage.register_forward_hook(partial(cross, None)))
        decode()
    return work
