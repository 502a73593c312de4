"""What the fused list decoder takes of a GPU, from compiling it. That needs no GPU."""

import re
import subprocess
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.bench import Bench
from torchfasura.experiments.formatting import format_table
from torchfasura.kernels.fused_layout import Layout

LAYOUTS = [Layout(512, 4), Layout(512, 64), Layout(512, 2048), Layout(4096, 4), Layout(4096, 32)]
"""The code lengths and list sizes that the presets use."""


def can_compile() -> bool:
    """Return True if Triton 3.8 or later is installed, whose compiler we can call with no GPU."""
    installed = version("triton") if find_spec("triton") else "0.0"
    return [*map(int, installed.split(".")[:2])] >= [3, 8]


def kernel_resources(layout: Layout, architecture: int) -> dict[str, int]:
    """Compile the kernel, and return its registers and spilled bytes a thread, and shared bytes."""
    import triton

    from torchfasura.kernels.fused_scl import compile_for_gpu

    kernel = compile_for_gpu(layout, architecture)
    tool = next(Path(triton.__file__).parent.rglob("cuobjdump"))
    with TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(kernel.asm["cubin"])
        usage = subprocess.check_output([tool, "-res-usage", path], text=True)
    figures = {name: int(value) for name, value in re.findall(r"(\w+):(\d+)", usage)}
    return {
        "registers": figures["REG"],
        "spilled": figures["STACK"],
        "shared": kernel.metadata.shared,
    }


def run(_: Bench) -> str:
    """Return a table of the GPU resources that the kernel takes, for each layout."""
    if not can_compile():
        return "Compiling with no GPU needs Triton 3.8 or later, which is for Linux."
    rows = []
    for layout in LAYOUTS:
        by_architecture = [
            kernel_resources(layout, architecture).values() for architecture in (80, 90)
        ]
        pairs = (f"{a}, {b}" for a, b in zip(*by_architecture, strict=True))
        threads = 32 * layout.options["num_warps"]
        rows.append((layout.length, layout.paths, threads, *pairs, layout.scratch_bytes // 1024))
    header = "length", "list", "threads", "registers (sm_80, sm_90)", "spilled", "shared bytes"
    return format_table((*header, "scratch KiB a word"), rows)
