import os
import sys
from pathlib import Path

import pytest
import torch

from torchfasura import RayleighChannel, Transmitter
from torchfasura.channel import Purpose, draw_frame, frame_generator
from torchfasura.metrics import count_errors
from torchfasura.stages import Round

ROOT = Path(__file__).parents[1]
PROGRAM = [sys.executable, "-m", "torchfasura"]
SEED = int(os.environ.get("TEST_SEED", 0))  # any other must pass too
SMALL = ["--scheme", "small", "--antennas", "8", "--progress", "false", "--seed", str(SEED)]
FASURA_PRESETS = ["paper", "paper-no-nopice", "unfolded", "neural", "best", "robust"]


def frame_of(codebook, users=8, ebn0_db=3.0, antennas=8, number=0, effects=()):
    generator = frame_generator(Purpose.SEARCH, SEED, number)
    return draw_frame(codebook, RayleighChannel(antennas, effects), users, ebn0_db, generator)


def errors_of(decoded, sent):
    """Misses and false alarms, `[frames]` each."""
    return count_errors(decoded.messages, decoded.valid, sent)[..., 2:].unbind(-1)


def through(codebook, bits, noise=0.005, antennas=8):
    return RayleighChannel(antennas)(Transmitter(codebook)(bits), noise)


def first_round(codebook, frame, dtype=torch.complex64):
    received = frame.received.to(dtype)[None]
    return Round.first(codebook, received, frame.noise_variance, len(frame.messages))


def as_set(messages):
    return {tuple(row) for row in messages.tolist()}


def found(decoded):
    return as_set(decoded.messages[decoded.valid])


def perturbed(module, scale=0.05):
    """Off its initial values, where zeros would hide some paths from the gradient."""
    with torch.no_grad():
        for parameter in module.parameters():
            parameter.add_(scale * torch.randn_like(parameter))
    return module


def assert_holds(new, old):
    """All that an old report said, in the same place."""
    if isinstance(old, dict):
        for key in old.keys() - {"seconds_per_frame"}:
            assert_holds(new[key], old[key])
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        assert new == (pytest.approx(old, rel=0.05, abs=0.02) if isinstance(old, float) else old)
