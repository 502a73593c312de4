"""Printing a stage or a receiver shows how it was built, and printing a result stays short."""

import inspect

import pytest
import torch
from helpers import send_over_rayleigh
from torch import nn

from torchfasura import Receiver, stages
from torchfasura.core.modules import constructor_parameters

STAGE_CLASSES = [
    kind
    for kind in (getattr(stages, name) for name in stages.__all__)
    if inspect.isclass(kind) and issubclass(kind, nn.Module)
]


@pytest.mark.parametrize("kind", STAGE_CLASSES, ids=lambda kind: kind.__name__)
def test_a_stage_s_repr_shows_all_of_its_constructor_s_arguments(kind):
    for name, parameter in constructor_parameters(kind).items():
        assert f"{name}={parameter.default!r}" in repr(kind())


def test_a_stage_s_repr_shows_the_values_that_it_was_given():
    assert repr(stages.EnergyDetector(7, True)) == (
        "EnergyDetector(shortlist_per_user=7, exhaustive=True)"
    )


def test_a_receiver_s_repr_shows_all_of_its_constructor_s_arguments(codebook):
    settings = {"max_rounds": 7, "patience": 2, "min_confidence": 0.25, "antennas_per_point": 4}
    receiver = Receiver(codebook, front_end=stages.AntennaLeveller(), fallback=True, **settings)
    for name in inspect.signature(Receiver).parameters:
        value = getattr(receiver, name)
        if isinstance(value, nn.Module):
            assert f"({name}): {type(value).__name__}(" in repr(receiver)
        else:
            assert f"{name}={value}" in repr(receiver)


@pytest.mark.parametrize("batch", [(), (2, 3), (0,)])
def test_the_repr_of_a_result_is_one_short_line(codebook, batch):
    y = send_over_rayleigh(codebook, torch.randint(2, (4, 40))).expand(*batch, -1, -1)
    decoded = Receiver(codebook)(y, 0.005, 4)
    (line,) = repr(decoded).splitlines()
    assert len(line) <= 100
    assert f"{int(decoded.valid.sum())} messages" in line
