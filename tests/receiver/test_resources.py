"""Behaviour when there is too little memory, or no folder for the kernels' cache."""

import json
import resource
import subprocess
from types import SimpleNamespace

import pytest
import torch
from helpers import PROGRAM, SMALL
from numba.core.caching import CacheImpl

from torchfasura import InputError, Receiver
from torchfasura.kernels.compiling import numba_kernel
from torchfasura.stages import EnergyDetector


def test_sizes_that_together_exceed_the_memory_are_refused(refusal):
    sizes = ["--users", 4096, "--antennas", 1024, "--batch-size", 1024, "--frames", 1024]
    assert "lower --batch-size" in refusal("simulate", *sizes)


def test_a_limit_on_the_address_space_lowers_the_free_memory():
    sizes = ["--users", "4096", "--batch-size", "256", "--frames", "256", "--device", "cpu"]
    finished = subprocess.run(
        [*PROGRAM, "simulate", *SMALL, *sizes],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2**33, 2**33)),
        capture_output=True,
        text=True,
    )
    assert (finished.returncode, "lower --batch-size" in finished.stderr) == (2, True)


def test_a_receiver_refuses_a_frame_that_cannot_fit(codebook, monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=2**24))
    monkeypatch.setattr("torchfasura.receiver.memory.UNCHECKED_BYTES", 0)
    with pytest.raises(InputError, match="lower --users or --antennas"):
        Receiver(codebook)(torch.ones(320, 1024, dtype=torch.cfloat), 0.1, 4096)


def raise_out_of_memory(*_):
    raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")


@pytest.mark.parametrize(
    "forward", [raise_out_of_memory, lambda *_: torch.empty(2**60, dtype=bool)]
)
def test_running_out_of_memory_gives_the_advice_to_lower_the_batch_size(
    command, codebook, monkeypatch, forward
):
    monkeypatch.setattr(EnergyDetector, "forward", forward)
    command("simulate", *SMALL, status=1)
    assert "out of memory: lower --batch-size" in command.errors
    with pytest.raises(RuntimeError, match="lower --batch-size"):
        Receiver(codebook)(torch.ones(320, 8, dtype=torch.cfloat), 0.1, 4)


def test_a_batch_that_does_not_fit_is_halved_and_nothing_is_lost(
    command, decode_to_hex, monkeypatch
):
    words = ["simulate", *SMALL, "--users", 5, "--ebn0-db", 0, "--frames", 7, "--json"]
    expected = json.loads(command(*words, "--save-frames", "f.npz")), decode_to_hex("f.npz")
    forward = EnergyDetector.forward
    sizes = []

    def fail_above_two_frames(detector, round):
        if round.number == 1:
            sizes.append(len(round.received))
        return forward(detector, round) if len(round.received) <= 2 else raise_out_of_memory()

    monkeypatch.setattr(EnergyDetector, "forward", fail_above_two_frames)
    assert json.loads(command(*words, "--batch-size", 7))["p_e"] == expected[0]["p_e"]
    assert sizes == [7, 4, 2, 2, 2, 1]
    assert "batches of 2" in command.errors
    assert decode_to_hex("f.npz", "--batch-size", 7) == expected[1]


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    def refuse(_):
        raise PermissionError

    for locator in CacheImpl._locator_classes:
        monkeypatch.setattr(locator, "ensure_cache_path", refuse)
    with pytest.warns(UserWarning, match="NUMBA_CACHE_DIR"):
        assert numba_kernel()(lambda number: number + 1)(1) == 2
