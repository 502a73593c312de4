"""Every name, argument and flag of each release still works. The lists here never change."""

import inspect
import re
import subprocess
import sys
from enum import EnumType
from functools import partial
from importlib import import_module
from itertools import groupby
from pathlib import Path

import pytest
import torch
from helpers import as_set, decoded_set, first_round, frame_of

from torchfasura import Receiver
from torchfasura.cli import main
from torchfasura.learned import NeuralRefiner, PilotState, Pool, UnfoldedRefiner
from torchfasura.metrics import Truth
from torchfasura.stages import UserCounter

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def listed(name):
    files = sorted(Path(__file__).parent.glob(f"*/{name}.txt"))
    return sorted({line for file in files for line in file.read_text().splitlines()})


NAMES = {
    module: [line.partition(":")[2] for line in lines]
    for module, lines in groupby(listed("names"), lambda line: line.partition(":")[0])
}
# `test_an_old_argument_warns_and_arrives` calls with each of these.
RENAMED = {
    "advice": "decoder_prior",
    "behind": "matched",
    "census": "user_counter",
    "channel_echo": "channel_onsager",
    "channel_memory": "onsager_of_channels",
    "memory": "onsager",
    "symbol_memory": "onsager_of_symbols",
    "doubt": "variance_scale",
    "scene": "inputs",
    "symbol_echo": "symbol_onsager",
    "trust": "feedback",
}


def renamed_arguments_of(called):
    """The old keywords that a function or a constructor takes, each with its new name."""
    functions = called, called.__init__, called.__new__
    return next(filter(None, (getattr(f, "renamed_arguments", None) for f in functions)), {})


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
def test_every_name_exists_and_takes_its_old_calls(path):
    module = import_module(f"torchfasura.{path}".rstrip("."))
    for entry in NAMES[path]:
        name, member, arguments = re.fullmatch(r"(\w+)\.?(\w*)(?:\((.*)\))?", entry).groups()
        thing = getattr(module, name)
        assert not member or has_attribute(thing, member), entry
        called = getattr(thing, member, None) if member else thing
        if arguments is None or isinstance(called, EnumType):
            continue
        signature, old = inspect.signature(called), arguments.replace(",", "").split()
        cut = old.index("*") if "*" in old else len(old)  # those after it go by keyword alone
        old = old[:cut] + old[cut + 1 :]
        renamed = renamed_arguments_of(called)
        named = {renamed.get(each, each): each for each in (each.rstrip("=") for each in old)}
        required = {new: each for new, each in named.items() if each in old}
        own = {"self": None} if "self" in signature.parameters else {}
        first, last = [*named.values()][:cut], dict([*named.items()][cut:])
        by_position = signature.bind(*own.values(), *first, **last).arguments
        assert by_position == signature.bind(**own, **named).arguments, entry
        signature.bind(**own, **required)


@pytest.mark.parametrize("line", listed("flags"), ids=lambda line: line.split()[0])
def test_a_command_keeps_its_released_flags(line, capsys):
    command, *flags = line.split()
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert set(flags) <= set(re.findall(r"--[\w-]+", capsys.readouterr().out))


def test_an_old_path_may_be_the_first_import_and_warns_the_program():
    program = (
        "from torchfasura.effects import *; from torchfasura import limits, learned; "
        "Adc(), limits.MAX_USERS, learned.layers.Schedule"
    )
    finished = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    assert "torchfasura.effects.Adc is now torchfasura.channel.Adc" in finished.stderr


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("experiments.plots.plot", "reports.plot"),
        ("experiments.recordings.Heard", "radio.DecodedFrame"),
        ("stages.Census", "stages.UserCounter"),
        ("core.fast_path.tuned", "core.fast_path.on_fast_path"),
    ],
)
def test_an_old_name_warns_with_the_new_one(old, new):
    def value(path):
        module, _, name = f"torchfasura.{path}".rpartition(".")
        return getattr(import_module(module), name)

    with pytest.warns(DeprecationWarning, match=f"{old} is now torchfasura.{new}$") as caught:
        assert value(old) is value(new)
    assert caught[0].filename == __file__


def test_a_constant_set_by_its_old_path_is_set(monkeypatch):
    monkeypatch.setattr(import_module("torchfasura.learned.layers"), "TEMPERED_STEP", 0.5)
    assert import_module("torchfasura.learned.amp.layers").TEMPERED_STEP == 0.5


def test_an_old_argument_warns_and_arrives(codebook):
    from torchfasura.learned.pool import Rows
    from torchfasura.learned.refiner import Scene, Trust
    from torchfasura.ledger import Ledger
    from torchfasura.tally import Tally

    from torchfasura.training.losses import bit_loss, channel_loss

    def call(function, *values, **named):
        with pytest.warns(
            DeprecationWarning, match=f"is now {RENAMED[min(RENAMED.keys() & named)]}"
        ):
            return function(*values, **named)

    assert call(Trust, doubt=3).variance_scale == call(Scene, *range(5), trust=3).feedback == 3
    assert call(Rows, *range(5), channel_echo=5, symbol_echo=6, advice=7) == tuple(range(8))
    assert call(PilotState, 0, 1, memory=2, **dict.fromkeys(PilotState._fields[3:])).onsager == 2
    pool = call(Pool, *range(5), channel_memory=5, symbol_memory=6, weighted=7, level=8)
    assert pool == (*range(9), None, 1.0)
    frame, counter, seen = frame_of(codebook), UserCounter(), {}
    told = codebook, frame.received, None, None
    assert call(Ledger, *told, census=counter, patience=0).estimates.user_counter is counter
    blind = {"y": frame.received, "noise_variance": None, "users": None}
    assert call(Tally, codebook, census=counter, **blind).user_counter is counter

    def by_old_name(method, inputs, *others):
        named = zip(list(inspect.signature(method).parameters)[1:], others, strict=True)
        return seen.setdefault(method, call(method, scene=inputs, **dict(named)))

    for refiner in (UnfoldedRefiner(1, 1), NeuralRefiner(1, 1)):
        for name in ("unfold", "denoise"):
            setattr(refiner, name, partial(by_old_name, getattr(refiner, name)))
        round = first_round(codebook, frame)
        refined = refiner(round, Receiver(codebook).detector(round))
    assert len(seen) == 4
    matched = Truth.of([frame]).aligned_with(round, refined.candidates)
    for loss in (bit_loss, channel_loss):
        assert call(loss, round, refined, behind=matched) == loss(round, refined, matched)
        assert "matched" in inspect.signature(loss).parameters


def test_a_subclass_written_with_the_old_names(codebook):
    from torchfasura.learned.refiner import Trust, UnfoldedRefiner
    from torchfasura.presets import Recipe
    from torchfasura.tensors import dense, has_values, negated
    from torchfasura.truth import Truth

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
    assert decoded_set(receiver(frame.received)) == as_set(frame.messages)
    round, built = first_round(codebook, frame), Recipe.of("paper").build(codebook)
    truth = Truth.of([frame])
    assert truth.behind(round, built.detector(round)).active.any()
    assert Truth.behind(truth, round, built.detector(round)).active.any()
    assert negated(torch.tensor(False))
