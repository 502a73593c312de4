"""The processes that share an experiment's frames: one, or many under torchrun or SLURM."""

import atexit
import os
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import torch

from torchfasura.core.errors import InputError

T = TypeVar("T")


class Workers:
    """A lone process, or a Lightning Fabric group if a launcher started several.

    They exchange only counts, so the group is on the CPU, whichever GPUs each process sees.
    """

    def __init__(self, device: torch.device) -> None:
        self.device, self.rank, self.size = device, 0, launched()
        self.fabric = _fabric() if self.size > 1 else None
        if self.fabric is not None:
            self.rank = self.fabric.global_rank

    def from_first(self, value: T) -> T:
        """The first worker's `value`."""
        return value if self.fabric is None else self.fabric.broadcast(value)

    def from_all(self, values: list[T]) -> list[T]:
        """Every worker's `values`, joined."""
        if self.fabric is None:
            return values
        gathered: list[Any] = [None] * self.size
        torch.distributed.all_gather_object(gathered, values)
        return [value for part in gathered for value in part]

    def together(self, work: Callable[[], list[T]]) -> list[T]:
        """What `work` gives on every worker, joined. If it raises on one, it raises on all."""
        try:
            values = work()
        except Exception as error:
            self.from_all([f"worker {self.rank} failed: {error}"])
            raise
        if failures := self.from_all(list[str]()):
            raise InputError(failures[0])
        return self.from_all(values)


def launched() -> int:
    """How many processes a launcher started.

    A batch script that has not called srun is one, and so is a shell from `srun --pty`.
    """
    tasks = "SLURM_PTY_PORT" not in os.environ and os.environ.get("SLURM_STEP_NUM_TASKS")
    return int(os.environ.get("WORLD_SIZE") or tasks or 1)


def cluster_plugins() -> list[Any]:
    """What tells Lightning of srun's processes. Under salloc it would not see them by itself."""
    from lightning.fabric.plugins.environments import SLURMEnvironment

    if launched() == 1 or "WORLD_SIZE" in os.environ:
        return []
    os.environ.setdefault(
        "SLURM_NTASKS_PER_NODE", str(launched() // _nodes())
    )  # Lightning needs it
    return [] if SLURMEnvironment.detect() else [SLURMEnvironment()]


def check_gpus_for_training() -> None:
    """Lightning's processes must each see all the GPUs of their node."""
    if 0 < (seen := torch.cuda.device_count()) < (tasks := launched() // _nodes()):
        raise InputError(
            f"a node has {tasks} tasks, and each sees {seen} GPU: to train, ask for "
            f"--gpus-per-node {tasks} in place of --gpus-per-task"
        )


def _nodes() -> int:
    return int(os.environ.get("GROUP_WORLD_SIZE") or os.environ.get("SLURM_STEP_NUM_NODES") or 1)


def is_first() -> bool:
    """Whether this is the process that prints and writes."""
    rank = int(os.environ.get("RANK") or os.environ.get("SLURM_PROCID") or 0)
    return launched() == 1 or rank == 0


def close_group_at_exit() -> None:
    """Call this before Lightning opens a process group. One that is open already is the user's.

    Lightning closes only NCCL's. Gloo's threads would outlive the interpreter, and one that frees
    a tensor then aborts the process.
    """
    if not _group_is_open():
        atexit.register(_close_group)


def _close_group() -> None:
    if _group_is_open():
        torch.distributed.destroy_process_group()


def _group_is_open() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()


@cache
def _fabric() -> Any:
    from lightning.fabric import Fabric

    nodes, devices = _nodes(), launched() // _nodes()
    fabric = Fabric(
        accelerator="cpu",
        strategy="ddp",
        devices=devices,
        num_nodes=nodes,
        plugins=cluster_plugins(),
    )
    close_group_at_exit()
    fabric.launch()
    return fabric
