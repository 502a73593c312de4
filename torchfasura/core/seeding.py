"""Seeding random number generators for a block of code, and restoring them afterwards."""

import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

# The classes of random number generator whose state can be saved and restored.
GENERATORS = torch.Generator, np.random.Generator, np.random.RandomState, random.Random


@contextmanager
def seed_global_generators(device: torch.device | None = None, seed: int = 0) -> Iterator[None]:
    """Seed the global generators of torch, NumPy and Python in this block, then restore them.

    If `device` is a GPU, its generator is seeded and restored too.
    """
    gpus = [device] if device is not None and device.type == "cuda" else []
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    with torch.random.fork_rng(gpus, device_type="cuda"):
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed)
        for set_seed in (torch.default_generator.manual_seed, random.seed, np.random.seed):
            set_seed(seed)
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)


@contextmanager
def preserve_generators(generators: Sequence[Any], seed: int | None = None) -> Iterator[None]:
    """Restore the generators' states after this block. With a `seed`, also reseed them for it.

    Each generator is an instance of one of `GENERATORS`, and gets a seed of its own.
    """
    states = [_get_state(generator) for generator in generators]
    try:
        if seed is not None:
            for number, generator in enumerate(generators, 1):
                _reseed(generator, (seed + number) % 2**32)
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            _set_state(generator, state)


def _get_state(generator: Any) -> Any:
    """Return the state of a torch, NumPy or Python generator."""
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state()


def _set_state(generator: Any, state: Any) -> None:
    """Give a torch, NumPy or Python generator a state from `_get_state`."""
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(state)


def _reseed(generator: Any, seed: int) -> None:
    """Seed a torch, NumPy or Python generator in place."""
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    elif isinstance(generator, torch.Generator):
        generator.manual_seed(seed)
    else:
        generator.seed(seed)


@contextmanager
def usable_gpus_only() -> Iterator[None]:
    """In this block, hide the GPUs from a process that was forked after CUDA had started.

    Such a process may not use CUDA, but Sionna starts CUDA on import and on seeding,
    wherever it sees a GPU.
    """
    is_available = torch.cuda.is_available
    try:
        if torch.cuda._is_in_bad_fork():
            torch.cuda.is_available = lambda: False
        yield
    finally:
        torch.cuda.is_available = is_available
