"""Settings and fixtures for all tests."""

import gc
import json
import os

import pytest
import torch
from helpers import ROOT, SEED
from hypothesis import settings
from torch.utils.data import BatchSampler, DataLoader

from torchfasura import Codebook, Scheme

os.environ["OMP_NUM_THREADS"] = "1"  # for the commands that tests start, too
torch.set_num_threads(1)
gc.set_threshold(100_000)  # each full collection walks all of torch and Lightning
settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture
def codebook():
    """The codebook of the small scheme."""
    return Codebook(Scheme.small(), seed=0)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    """Run each test in an empty working directory, with torch's generator seeded."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # or one test's `seed_everything` would reach others
    torch.manual_seed(SEED)


@pytest.fixture(autouse=True)
def _unpatched_data_loaders():
    """Lightning patches torch's loaders while it asks for one, and not back if that raises."""
    patched = "__init__", "__setattr__", "__delattr__"
    kinds = DataLoader, BatchSampler
    originals = [(kind, name, getattr(kind, name)) for kind in kinds for name in patched]
    yield
    for kind, name, method in originals:
        if f"__old{name}" in vars(kind):
            setattr(kind, name, method)
            delattr(kind, f"__old{name}")


@pytest.fixture
def no_gradients():
    """Run the test under `torch.no_grad()`."""
    with torch.no_grad():
        yield


@pytest.fixture
def exit_check(monkeypatch):
    """Makes each process that the test starts fail if it leaves its process group open."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests" / "exit_check"), prepend=os.pathsep)


@pytest.fixture
def command(capsys):
    """Runs `torchfasura …` in this process, and gives its standard output."""
    from torchfasura.cli import main

    def run(*words, status=0):
        assert main([str(word) for word in words]) == status, capsys.readouterr().err
        run.output, run.errors = capsys.readouterr()
        return run.output

    return run


@pytest.fixture
def refusal(command):
    """Runs a command that must be refused in one line, and gives that line."""

    def run(*words):
        command(*words, status=2)
        (line,) = command.errors.splitlines()
        return line

    return run


@pytest.fixture
def decode_to_hex(command):
    """Decodes a recording of the small scheme, and gives each frame's messages in hex."""

    def run(*words):
        frames = json.loads(command("decode", "--scheme", "small", *words, "--json"))["frames"]
        return [{row["message"] for row in frame["messages"]} for frame in frames]

    return run
