import json
import os
import socket
import subprocess

import pytest
import torch
from helpers import PROGRAM, SMALL
from lightning.pytorch.strategies import SingleDeviceStrategy
from trainable import ScaledLlrs, trainer

from torchfasura import InputError, Receiver
from torchfasura.experiments.workers import launched
from torchfasura.training import ReceiverTraining


def test_srun_inside_salloc_shares_the_frames(command, exit_check):
    words = [
        *map(str, ["simulate", *SMALL, "--users", 12, "--ebn0-db", -4, "--frames", 4, "--json"])
    ]
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    step = {"SLURM_JOB_NAME": "interactive", "SLURM_STEP_NUM_TASKS": "2", "SLURM_NTASKS": "2"}
    step |= {"SLURM_NODEID": "0", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
    tasks = [
        subprocess.Popen(
            [*PROGRAM, *words, "--device", "cpu"],
            env=os.environ | step | {"SLURM_PROCID": rank, "SLURM_LOCALID": rank},
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    ]
    first, second = (task.communicate()[0] for task in tasks)
    assert [task.returncode for task in tasks] == [0, 0]
    assert json.loads(first.splitlines()[-1])["p_e"] == json.loads(command(*words))["p_e"]
    assert "p_e" not in second


def test_an_interactive_shell_is_one_process(monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    assert launched() == 4
    monkeypatch.setenv("SLURM_PTY_PORT", "1")
    assert launched() == 1


def test_apples_gpu_is_refused_with_the_fix(codebook, refusal):
    training = ReceiverTraining(Receiver(codebook, symbol_estimator=ScaledLlrs()))
    training.trainer = trainer(strategy=SingleDeviceStrategy(torch.device("mps")))
    with pytest.raises(InputError, match='accelerator="cpu"'):
        training.setup("fit")
    assert "use cpu or cuda" in refusal("simulate", "--device", "mps")
