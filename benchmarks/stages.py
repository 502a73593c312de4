"""Each stage's share of the time, and how near it runs to the machine's limits."""

from collections import Counter, defaultdict
from contextlib import ExitStack
from functools import partial

from benchmarks.bench import HEADLINES, Bench, Case, prepare_decoding
from benchmarks.counting import OperatorCounter
from torchfasura import Receiver
from torchfasura.experiments.formatting import format_table
from torchfasura.receiver import trace_stages
from torchfasura.stages import SLOTS


def run(bench: Bench) -> str:
    """Return a table of each stage's share of the time, and its use of arithmetic and bandwidth."""
    rows = []
    for case in HEADLINES:
        receiver = bench.receiver(case)
        work = _count_work_by_stage(receiver, case)
        decode = prepare_decoding(receiver, case, 0)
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
    return format_table(("frame", "stage", "of the time", "of GEMM rate", "of bandwidth"), rows)


def _count_work_by_stage(receiver: Receiver, case: Case) -> dict[str, Counter[str]]:
    """Count each stage's FLOPs and bytes in one frame, without the stages that it calls."""
    decode = prepare_decoding(receiver, case, 0)
    work = defaultdict[str, Counter[str]](Counter)
    running_slots = ["loop"]

    def switch_slot(slot: str | None, *_: object) -> None:
        """Charge the work so far to the running slot. Then enter `slot`, or leave for None."""
        work[running_slots[-1]] += counter.totals
        counter.totals.clear()
        if slot:
            running_slots.append(slot)
        else:
            running_slots.pop()

    with ExitStack() as hooks, OperatorCounter() as counter:
        for slot in SLOTS:
            stage = getattr(receiver, slot)
            hooks.enter_context(stage.register_forward_pre_hook(partial(switch_slot, slot)))
            hooks.enter_context(stage.register_forward_hook(partial(switch_slot, None)))
        decode()
    return work
