"""Random numbers that are the same every time."""

import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

GENERATORS = torch.Generator, np.random.Generator, np.random.RandomState, random.Random


@contextmanager
def seeded(device: torch.device | None = None, seed: int = 0) -> Iterator[None]:
    """Draw the same random numbers every time, and leave the caller's generators as they were."""
    gpus = [device] if device is not None and device.type == "cuda" else []
    states = random.getstate(), np.random.get_state()
    with torch.random.fork_rng(gpus, device_type="cuda"):
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed)
        for start in (torch.default_generator.manual_seed, random.seed, np.random.seed):
            start(seed)
        try:
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])


@contextmanager
def preserve_generators(generators: Sequence[Any], seed: int | None = None) -> Iterator[None]:
    """Put any `GENERATORS` back as they were. Meanwhile, start each from a `seed` if given."""
    states = [_state_of(generator) for generator in generators]
    try:
        for number, generator in enumerate(generators if seed is not None else (), 1):
            _restart(generator, ((seed or 0) + number) % 2**32)
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            _set_state(generator, state)


def _state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state()


def _set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(state)


def _restart(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    elif isinstance(generator, torch.Generator):
        generator.manual_seed(seed)
    else:
        generator.seed(seed)


@contextmanager
def usable_gpus_only() -> Iterator[None]:
    """Hide the GPUs of a process that was forked after CUDA began, and so may not touch them.

    Sionna starts CUDA on import and on seeding, wherever it sees a GPU.
    """
    is_available = torch.cuda.is_available
    try:
        if torch.cuda._is_in_bad_fork():
            torch.cuda.is_available = lambda: False
        yield
    finally:
        torch.cuda.is_available = is_available
