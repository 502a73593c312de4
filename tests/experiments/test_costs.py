import json
from functools import partial

import pytest
import torch
from helpers import SMALL
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from torchfasura import Receiver, pure_torch
from torchfasura.experiments import Setup, compare, diagnose
from torchfasura.experiments.running.counting import count_work
from torchfasura.polar import ListDecoder, PolarCode
from torchfasura.stages import SymbolLmmse

SETUP = Setup("small", progress=False)


def work_of(action):
    """Call `action`, and return the count of its FLOPs and memory."""
    with torch.no_grad(), count_work() as count:
        action()
    return count


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_real_layers_count_as_torch_does_and_complex_products_four_times(mode):
    layers = nn.Sequential(nn.Conv1d(3, 5, 4), nn.Linear(7, 2))
    values = torch.ones(6, 3, 10)
    with FlopCounterMode(display=False) as reference:
        layers(values)
    left = torch.ones(2, 3, 5, dtype=torch.cfloat)
    right = torch.ones(5, 7, dtype=torch.cfloat)
    with mode():
        assert 1 <= work_of(lambda: layers(values)).flops / reference.get_total_flops() < 1.02
        assert work_of(lambda: left @ right).flops == 8 * 2 * 3 * 5 * 7


def test_fused_layers_and_products_in_place_are_counted():
    values = torch.ones(1, 10, 64)
    square = torch.ones(64, 64)
    lstm = nn.LSTM(64, 64, batch_first=True).eval()
    encoder = nn.TransformerEncoderLayer(64, 2, 64, batch_first=True).eval()
    product = 2 * 10 * 64 * 64
    for layer, products in ((lstm, 8), (encoder, 6 + 2 * 10 / 64)):
        assert work_of(partial(layer, values)).flops == pytest.approx(products * product, rel=0.05)
    assert work_of(lambda: values[0].addmm_(values[0] + 0, square)).flops == product + 640
    assert torch.backends.mkldnn.enabled


def test_compiled_kernels_report_their_flops(codebook):
    received = torch.ones(128, 4, dtype=torch.cfloat)
    decoder = ListDecoder(PolarCode(256, 200), 8)
    additions = (1024 + 256) * 32 * 8
    assert additions < work_of(lambda: codebook.pilots.scan(received)).flops < 1.1 * additions
    with pure_torch():
        assert work_of(lambda: codebook.pilots.scan(received)).flops > 8 * 1024 * 128 * 4
    llrs = torch.randn(10, 256)
    textbook = 10 * 8 * 256 * 8  # L·N·log N for each word
    assert 0.7 * textbook < work_of(lambda: decoder(llrs)).flops < 1.5 * textbook


def test_peak_memory_counts_tensors_only_while_they_live():
    def action():
        for _ in range(3):
            torch.ones(250_000).view(2, -1).add_(1)
        kept = torch.ones(250_000)
        return torch.add(kept, 1, out=torch.empty(0))

    assert work_of(action).peak_bytes == 2e6


def test_an_operator_with_no_flop_formula_is_reported_as_uncounted():
    assert work_of(lambda: torch.linalg.svd(torch.eye(3))).uncounted == {"_linalg_svd"}


class WithExtraProduct(SymbolLmmse):
    """A symbol estimator with 20,000 extra parameters, and 8e6 extra FLOPs in each call."""

    def __init__(self):
        super().__init__()
        self.idle = nn.Parameter(torch.ones(100, 100, dtype=torch.cfloat), requires_grad=False)

    def forward(self, *arguments):
        self.idle @ self.idle
        return super().forward(*arguments)


def test_a_stage_is_charged_with_its_own_work_wherever_it_is_called(codebook):
    costs = [
        diagnose(
            Receiver(codebook, symbol_estimator=stage, max_rounds=1),
            4,
            5.0,
            1,
            8,
            cost=True,
            setup=SETUP,
        ).cost
        for stage in (None, WithExtraProduct())
    ]
    plain, costly = (each.stages for each in costs)
    assert costly.pop("symbol_estimator") == (20_000, plain.pop("symbol_estimator")[1] + 2 * 8e6)
    assert costly == plain
    assert costs[1].flops - costs[0].flops == pytest.approx(2 * 8e6)
    assert (costs[0].parameters, costs[1].parameters, costs[0].uncounted) == (0, 20_000, ())


def test_compare_shows_the_cost_if_asked(command):
    words = ["compare", "paper", "best", *SMALL, "--users", 4, "--ebn0-db", 5, "--frames", 1]
    paper, best = json.loads(command(*words, "--thresholds", False, "--cost", "--json"))[
        "receivers"
    ]
    assert paper["cost"]["parameters"] == 0 < best["cost"]["parameters"]
    assert best["cost"]["stages"]["symbol_estimator"]["flops"] == 0
    assert best["cost"]["uncounted"] == ""
    plain = compare(["paper", "paper"], 2, 5.0, 1, 8, False, setup=SETUP)
    assert "GFLOP" not in str(plain)
