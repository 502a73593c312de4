"""Experiments take Python objects and NumPy values, as well as names."""

import json

import numpy as np
import pandas as pd
import torch
from helpers import as_set, decoded_set

from torchfasura import Codebook, RayleighChannel, Receiver, Scheme, Transmitter
from torchfasura.channel import Adc
from torchfasura.experiments import Setup, compare, diagnose, simulate, sweep
from torchfasura.reports.plots import plot

EASY = {"users": np.int64(4), "ebn0_db": np.float32(-4), "frames": np.int32(2), "antennas": 8}


def test_objects_give_the_same_rates_as_their_names(codebook):
    named = simulate("paper", **EASY, setup=Setup("small", channel=["torchfasura.channel.Adc"]))
    for receiver, setup in [
        ("paper", Setup(Scheme.small(), channel=[Adc()])),
        ("paper", Setup(codebook=codebook, channel=Adc())),
        (Receiver(codebook), Setup(channel=[Adc()])),
    ]:
        live = simulate(receiver, **EASY, setup=setup)
        assert live.rates == named.rates
        assert json.loads(json.dumps(live.as_dict()))["users"] == 4


def test_results_give_rows_and_plots():
    setup = Setup(Scheme.small(), progress=False)
    grid = sweep(
        "paper",
        users=np.array([2, 4]),
        ebn0_db=np.linspace(-4, 0, 2),
        frames=2,
        antennas=8,
        setup=setup,
    )
    pair = compare(["paper", "paper-no-nopice"], **EASY, thresholds=False, setup=setup)
    single = simulate(**EASY, setup=setup)
    for result, count in [(grid, 4), (pair, 2), (single, 1)]:
        table = pd.DataFrame(result.rows())
        assert len(table) == count
        assert table["p_e"].dtype == float
        assert not table.map(lambda cell: isinstance(cell, dict | list | tuple)).any(axis=None)
    assert len(pd.DataFrame(diagnose(**EASY, setup=setup).rows()))
    plot([grid, single], "figure.csv")
    assert {*pd.read_csv("figure.csv").select_dtypes("number").stack()} >= {single.rates.p_e}


def test_the_signal_chain_takes_numpy():
    codebook = Codebook(Scheme.small(), np.int64(3))
    bits = torch.randint(2, (3, 40)).numpy()
    y = RayleighChannel(np.int64(16))(Transmitter(codebook)(bits).numpy(), np.float64(0.002))
    decoded = Receiver(codebook)(y.numpy(), np.float32(0.002), np.array(3))
    assert decoded_set(decoded) == as_set(bits)
