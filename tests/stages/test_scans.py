"""The rough first pass over the pilots, and the long list that spares later ones."""

from dataclasses import replace

import pytest
import torch
from helpers import SEED
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torchfasura import Codebook, Scheme, pure_torch
from torchfasura.scheme import pilots as pilots_module
from torchfasura.scheme.pilots import QpskPilots
from torchfasura.stages import Round, strongest_pilots

MANY_PILOTS = Scheme.named("small", 1, index_bits=14)


def pilot_rows(pilots, users, antennas):
    """Pilot rows with a few users, of whom one is 30 dB up, on antennas 40 dB apart."""
    channels = torch.randn(users, antennas, dtype=torch.cfloat)
    channels[0] *= 30
    noise = torch.randn(pilots.length, antennas, dtype=torch.cfloat)
    return (pilots(torch.arange(users)).T @ channels + noise) * torch.logspace(-1, 1, antennas)


def random_pilots(length):
    """Return 2048 random QPSK pilots of this length."""
    return QpskPilots(torch.randint(256, (2048, -(-length // 32) * 8)).byte(), length, 0.5)


@given(st.integers(24, 300), st.integers(1, 80), st.sampled_from([1e-12, 1.0, 1e9]))
def test_the_rough_scan_finds_the_strongest_pilots_and_scores_them_exactly(length, antennas, scale):
    torch.manual_seed(SEED + length)
    pilots = random_pilots(length)
    received = scale * pilot_rows(pilots, 5, antennas)
    exact, best = pilots.scan(received).topk(40)
    assert_close(pilots.screen(received, 40)[best], exact, rtol=1e-5, atol=0)


@given(st.integers(1, 300), st.integers(1, 9), st.sampled_from([1e-12, 1.0, 1e9]))
def test_half_precision_is_close_to_the_exact_scan(length, antennas, scale):
    pilots = random_pilots(length)
    received = scale * torch.stack([pilot_rows(pilots, 3, antennas) * gain for gain in (1, 1e-3)])
    among = torch.randint(2048, (2, 50))
    with pure_torch():
        exact = pilots.scan(received.to(torch.cdouble)).float()
    unit = exact.amax(-1, keepdim=True)
    rough = pilots.scan_in_half_precision(received), pilots.scan_in_half_precision(received, among)
    assert_close(rough[0] / unit, exact / unit, rtol=0, atol=3e-3)
    assert_close(rough[1] / unit, exact.gather(-1, among) / unit, rtol=0, atol=3e-3)


def test_a_scan_unpacks_a_bounded_number_of_pilots_whatever_the_batch(monkeypatch):
    pilots = random_pilots(32)
    unpacked = []
    received = torch.randn(6, 5, 32, 2, dtype=torch.cfloat)
    among = torch.randint(99, (6, 5, 400))
    with pure_torch():
        whole = pilots.scan(received, among)
        monkeypatch.setattr(pilots_module, "SCAN_ELEMENTS", 2**14)
        pilots.register_forward_hook(lambda *call: unpacked.append(call[-1].numel()))
        assert_close(pilots.scan(received, among), whole)
    assert max(unpacked) <= 2**14


@pytest.mark.parametrize("kind", ["qpsk", "dft"])
@pytest.mark.parametrize("change", ["hook", "pre-hook", "forward"])
def test_pilots_changed_by_a_hook_or_override_are_scanned_as_they_are_sent(kind, change):
    pilots = Codebook(Scheme.named("small", pilots=kind)).pilots
    if change == "hook":
        pilots.register_forward_hook(lambda *call: call[-1].roll(1, -1).conj())
    elif change == "pre-hook":
        pilots.register_forward_pre_hook(lambda _, given: given[0] ^ 1)
    else:
        pilots.forward = lambda indices: type(pilots).forward(pilots, indices ^ 1)
    received = pilots(torch.tensor([7])).T
    assert pilots.scan(received).argmax() == pilots.screen(received, 1).argmax() == 7


@pytest.mark.parametrize("pure", [False, True], ids=["compiled", "torch"])
def test_each_frame_decides_for_itself_whether_to_scan_in_full(pure):
    codebook = Codebook(MANY_PILOTS)
    y = torch.randn(3, 320, 8, dtype=torch.cfloat)
    # The first stays much the same, the second loses power, and the third is new at the old power.
    shares = torch.tensor([[0.93, 0.37], [0.7, 0.4], [0.6, 0.8]]).view(3, 2, 1, 1)
    later = shares[:, 0] * y + shares[:, 1] * torch.randn_like(y)

    def second_scan(frames):
        """Scan these frames twice, and return the first long list and the second candidates."""
        first = Round.first(codebook, y[frames], 1.0, torch.tensor([5, 6, 7])[frames])
        memory = strongest_pilots(first).memory
        return memory, strongest_pilots(replace(first, residual=later[frames], scanned=memory))

    with pure_torch(pure):
        (memory, all_three) = second_scan([0, 1, 2])
        alone = [second_scan([n])[1] for n in range(3)]
    for number, single in enumerate(alone):
        scores = all_three.scores[number, all_three.valid[number]]
        assert_close(scores, single.scores[0], rtol=1e-3, atol=0)
    on_list = [torch.isin(all_three.indices[n], memory.indices[n]).all() for n in range(3)]
    assert on_list == [True, False, False]
