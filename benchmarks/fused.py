"""What the fused list decoder takes of a GPU, from compiling it. That needs no GPU."""

import re
import subprocess
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.bench import Bench
from torchfasura.experiments.formatting import table
from torchfasura.kernels.fused_layout import Layout

LAYOUTS = [Layout(512, 4), Layout(512, 64), Layout(512, 2048), Layout(4096, 4), Layout(4096, 32)]
"""Those of the presets."""


def can_compile() -> bool:
    """Whether this Triton is one whose compiler we know how to call by hand."""
    found = version("triton") if find_spec("triton") else "0.0"
    return [*map(int, found.split(".")[:2])] >= [3, 8]


def resources(layout: Layout, architecture: int) -> dict[str, int]:
    """Registers and spilled bytes for each thread, and shared bytes for each program."""
    import triton

    from torchfasura.kernels.fused_scl import compile_for

    kernel = compile_for(layout, architecture)
    tool = next(Path(triton.__file__).parent.rglob("cuobjdump"))
    with TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(kernel.asm["cubin"])
        usage = subprocess.check_output([tool, "-res-usage", path], text=True)
    found = {name: int(value) for name, value in re.findall(r"(\w+):(\d+)", usage)}
    return {"registers": found["REG"], "spilled": found["STACK"], "shared": kernel.metadata.shared}


def run(_: Bench) -> str:
    if not can_compile():
        return "Compiling with no GPU needs Triton 3.8 or later, which is for Linux."
    rows = []
    for layout in LAYOUTS:
        each = [resources(layout, architecture).values() for architecture in (80, 90)]
        pairs = (f"{a}, {b}" for a, b in zip(*each, strict=True))
        threads = 32 * layout.options["num_warps"]
        rows.append((layout.length, layout.paths, threads, *pairs, layout.scratch_bytes // 1024))
    header = "length", "list", "threads", "registers (sm_80, sm_90)", "spilled", "shared bytes"
    return table((*header, "scratch KiB a word"), rows)
