"""Every name, argument and flag of version 0.1.0 still works. The lists here never change."""

import inspect
import re
import subprocess
import sys
from importlib import import_module
from itertools import groupby
from pathlib import Path

import pytest
import torch
from helpers import as_set, first_round, found, frame_of

from torchfasura import Receiver
from torchfasura.cli import main

HERE = Path(__file__).parent / "0.1.0"
NAMES = {
    module: [line.partition(":")[2] for line in lines]
    for module, lines in groupby(
        (HERE / "names.txt").read_text().splitlines(), lambda line: line.partition(":")[0]
    )
}


def has_attribute(kind, name):
    """Attributes that a constructor sets are not on the class, and are looked for in its source."""
    annotated = any(name in vars(base).get("__annotations__", {}) for base in kind.__mro__)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchfasura")]
    return (
        hasattr(kind, name)
        or annotated
        or any(f"self.{name}" in inspect.getsource(b) for b in ours)
    )


@pytest.mark.parametrize("path", NAMES)
def test_names_and_arguments(path):
    module = import_module(f"torchfasura.{path}".rstrip("."))
    for entry in NAMES[path]:
        name, member, arguments = re.fullmatch(r"(\w+)\.?(\w*)(?:\((.*)\))?", entry).groups()
        thing = getattr(module, name)
        assert not member or has_attribute(thing, member), entry
        if arguments is None:
            continue
        parameters = inspect.signature(getattr(thing, member) if member else thing).parameters
        now = [
            p
            for p in parameters.values()
            if p.name != "self" and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        ]
        old = arguments.split(", ") if arguments else []
        assert [p.name for p in now[: len(old)]] == [each.rstrip("=") for each in old], entry
        required = [p.name for p in now if p.default is p.empty]
        assert set(required) <= set(old), entry


@pytest.mark.parametrize(
    "line", (HERE / "flags.txt").read_text().splitlines(), ids=lambda s: s.split()[0]
)
def test_flags(line, capsys):
    command, *flags = line.split()
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert set(flags) <= set(re.findall(r"--[\w-]+", capsys.readouterr().out))


def test_an_old_path_may_be_the_first_import():
    program = (
        "from torchfasura.effects import *; from torchfasura import limits; Adc(), limits.MAX_USERS"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_a_subclass_written_with_the_old_names(codebook):
    from torchfasura.presets import Recipe
    from torchfasura.tensors import dense, has_values, negated
    from torchfasura.truth import Truth

    from torchfasura.learned.refiner import Trust, UnfoldedRefiner
    from torchfasura.stages import Census

    class Old(UnfoldedRefiner):
        def resume(self, round, candidates, pool):
            pool, trust = super().resume(round, candidates, pool)
            rows = pool.rows._replace(advice=dense(0 * pool.rows.advice))
            return pool._replace(rows=rows), Trust(doubt=trust.doubt)

        def denoise(self, scene, pool, fit, precision):
            assert has_values(precision)
            assert scene.trust.weight == 1
            return super().denoise(scene=scene, pool=pool, fit=fit, precision=precision)

    frame, receiver = frame_of(codebook, 4, 8.0, 16), Receiver(codebook, refiner=Old(), patience=1)
    receiver.census = counter = Census(0.01)
    assert receiver.user_counter is receiver.census is counter
    assert found(receiver(frame.received)) == as_set(frame.messages)
    round, built = first_round(codebook, frame), Recipe.of("paper").build(codebook)
    assert Truth.of([frame]).behind(round, built.detector(round)).active.any()
    assert negated(torch.tensor(False))
