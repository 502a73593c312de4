"""Random numbers that are the same every time."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


@contextmanager
def seeded(device: torch.device | None = None) -> Iterator[None]:
    """Draw the same random numbers every time, and leave the caller's generators as they were."""
    gpus = [device] if device is not None and device.type == "cuda" else []
    states = random.getstate(), np.random.get_state()
    with torch.random.fork_rng(gpus, device_type="cuda"):
        for gpu in gpus:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(0)
        for seed in (torch.default_generator.manual_seed, random.seed, np.random.seed):
            seed(0)
        try:
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])
