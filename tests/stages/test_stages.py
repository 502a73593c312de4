"""Each stage's fast implementation agrees with the paper's equation, written plainly."""

from dataclasses import replace

import pytest
import torch
from helpers import first_round, frame_of
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torchfasura import Codebook, Receiver, Scheme, pure_torch
from torchfasura.core.linalg import equal_energy_sinr, gram, lmmse_sinr
from torchfasura.core.tensors import real_imag_pairs
from torchfasura.metrics import Truth
from torchfasura.receiver import trace_stages
from torchfasura.scheme import despread, superpose
from torchfasura.stages import EnergyDetector, Nopice, PilotLmmse, PolarDecoder, SymbolLmmse

DOUBLE = torch.complex128


def ridge(columns, noise, received):
    """Return the ridge regression `(XᴴX + σ²I)⁻¹ XᴴY`, by an explicit inverse."""
    identity = torch.eye(columns.shape[1], dtype=DOUBLE)
    return torch.linalg.inv(columns.mH @ columns + noise * identity) @ columns.mH @ received


@given(st.integers(1, 140), st.integers(1, 70), st.sampled_from([1e-6, 1.0, 1e6]))
def test_compiled_scan_equals_the_dense_product(antennas, length, scale):
    pilots = Codebook(Scheme(20, 6, length + 32, length, 1, 64, 8)).pilots
    received = scale * torch.randn(2, length, antennas, dtype=torch.complex64)
    dense = (pilots(torch.arange(64)).conj() @ received).abs().square().sum(-1)
    among = torch.randint(64, (2, 9))
    for pure in (False, True):
        with pure_torch(pure):
            close = {"rtol": 0, "atol": 2e-3 * float(dense.max())}
            assert_close(pilots.scan(received), dense, **close)
            assert_close(pilots.scan(received, among), dense.gather(-1, among), **close)


def test_a_single_noiseless_pilot_does_not_overflow_the_scan(codebook):
    received = codebook.pilots(torch.tensor([7])).mT
    assert_close(codebook.pilots.scan(received)[7], torch.tensor(0.4**2), rtol=1e-2, atol=0)


def test_dft_pilots_by_fft_equal_the_dense_products():
    pilots = Codebook(Scheme(20, 7, 72, 40, 1, 64, 8, pilots="dft")).pilots
    dense = pilots(torch.arange(128))
    received, channels = (torch.randn(rows, 3, dtype=torch.complex64) for rows in (40, 128))
    assert_close(pilots.analyse(received).mT, dense.conj() @ received)
    assert_close(pilots.superpose(channels.mT), dense.mT @ channels)


@pytest.mark.parametrize("exhaustive", [False, True])
def test_the_energy_detector_keeps_the_indices_of_largest_energy(codebook, exhaustive):
    round = first_round(codebook, frame_of(codebook), DOUBLE)
    all_indices = torch.arange(1024)
    y = round.received[0]
    spreading = codebook.spreading(all_indices).to(DOUBLE)
    energies = (codebook.pilots(all_indices).to(DOUBLE).conj() @ y[:128]).abs().square().sum(-1)
    for t, rows in enumerate(y[128:].split(3)):
        energies += (spreading[:, t].conj() @ rows).abs().square().sum(-1)
    candidates = EnergyDetector(exhaustive=exhaustive)(round)
    expected = energies.topk(8)
    assert torch.equal(candidates.indices[0], expected.indices)
    assert_close(candidates.scores[0], expected.values, rtol=2e-3, atol=0)


def test_the_channel_estimator_gives_the_lmmse_estimate(codebook):
    round = first_round(codebook, frame_of(codebook), DOUBLE)
    candidates = EnergyDetector()(round)
    expected = ridge(round.pilots(candidates)[0].mT, round.noise_variance, round.received[0, :128])
    assert_close(PilotLmmse()(round, candidates).means[0], expected)


@pytest.mark.parametrize("users", [8, 40], ids=["primal", "dual"])
@pytest.mark.parametrize("stage", [SymbolLmmse("cholesky"), SymbolLmmse(tolerance=1e-9, steps=200)])
def test_the_symbol_estimator_gives_the_llrs_of_the_lmmse_filter(codebook, stage, users):
    round = first_round(codebook, frame_of(codebook, users), DOUBLE)
    scheme = codebook.scheme
    candidates = EnergyDetector()(round)
    channels = PilotLmmse()(round, candidates)
    spreading = round.spreading(candidates)[0]
    noise = round.noise_variance + channels.variances.sum() / 320
    means = channels.means[0]
    symbols = []
    for t, rows in enumerate(round.received[0, 128:].split(3)):
        columns = [torch.kron(a, h) for a, h in zip(spreading[:, t], means, strict=True)]
        symbols.append(ridge(torch.stack(columns, 1), noise, rows.flatten()))
    sinr = lmmse_sinr(scheme.symbol_energy * means.abs().square().sum(-1)[None], 24, noise)
    expected = 8**0.5 * real_imag_pairs(torch.stack(symbols, 1)) * (1 + sinr.mT)
    assert_close(stage(round, candidates, channels)[0], expected, rtol=1e-5, atol=1e-5)


def test_large_system_sinr_is_near_the_exact_one():
    signatures = torch.randn(200, 150, dtype=DOUBLE) / 200**0.5
    noise = torch.tensor(0.2)
    errors = noise * torch.linalg.inv(signatures.mH @ signatures + noise * torch.eye(150)).diag()
    exact = float((1 / errors.real - 1).mean())
    assert float(lmmse_sinr(torch.ones(150), 200, noise).mean()) == pytest.approx(exact, rel=0.03)


def test_llrs_are_calibrated(codebook):
    predicted = counted = 0
    for number in range(20):
        frame = frame_of(codebook, 10, -2.0, number=number)
        round = first_round(codebook, frame)
        candidates = EnergyDetector()(round)
        matched = Truth.of([frame]).aligned_with(round, candidates)
        llrs = SymbolLmmse()(round, candidates, PilotLmmse()(round, candidates))[matched.alone]
        predicted += float((-llrs.abs()).sigmoid().sum())
        counted += int(((llrs < 0) != matched.bits[matched.alone]).sum())
    assert predicted == pytest.approx(counted, rel=0.1)


def test_nopice_takes_the_first_words_as_pilots_and_keeps_those_that_passed(codebook):
    round = first_round(codebook, frame_of(codebook, 16, -3.0), DOUBLE)
    candidates = EnergyDetector()(round)
    estimator = SymbolLmmse()
    decoder = PolarDecoder()
    channels = PilotLmmse()(round, candidates)
    llrs = estimator(round, candidates, channels)
    words = decoder(round, candidates, llrs)
    refined = Nopice()(round, candidates, channels, llrs, estimator, decoder)
    signals = codebook.signals(candidates.indices, words.symbols)[0]
    expected = ridge(signals.mT, round.noise_variance, round.received[0])
    assert_close(refined.channels.means[0], expected)
    lost = replace(words, passed=words.passed & False, messages=0 * words.messages)
    assert words.passed.any()
    assert torch.equal(refined.review(lost).passed, words.passed)
    assert torch.equal(refined.review(lost).messages[words.passed], words.messages[words.passed])


def test_the_canceller_fits_all_decoded_users_to_the_original_signal_in_every_round(codebook):
    frame = frame_of(codebook, 30, 0.0)
    receiver = Receiver(codebook)
    y = frame.received.to(DOUBLE)
    with trace_stages(receiver) as trace:
        receiver(y, frame.noise_variance, 30)
    cancellations = [call for call in trace.calls if call.slot == "canceller"]
    assert len(cancellations) > 1
    for call in cancellations:
        signals = call.arguments[1].signals.mT
        assert_close(call.output.residual, y - signals @ ridge(signals, frame.noise_variance, y))


def test_products_computed_in_chunks_equal_the_dense_products():
    shapes = (400, 5, 3), (400, 5), (400, 4), (15, 4)
    spreading, symbols, channels, data = (torch.randn(shape, dtype=DOUBLE) for shape in shapes)
    signals = spreading.flatten(1)
    assert_close(gram(signals), signals.conj() @ signals.mT)
    mixed = torch.einsum("ktl,kt,km->tlm", spreading, symbols, channels).flatten(0, 1)
    assert_close(superpose(spreading, symbols, channels), mixed)
    matched = torch.einsum("ktl,km,tlm->kt", spreading.conj(), channels.conj(), data.view(5, 3, 4))
    assert_close(despread(spreading, channels, data), matched)


def test_a_second_attempt_with_a_long_list_decodes_more(codebook):
    round = first_round(codebook, frame_of(codebook, 30, -1.0))
    candidates = EnergyDetector()(round)
    llrs = SymbolLmmse()(round, candidates, PilotLmmse()(round, candidates))
    short, both = (PolarDecoder(1, 64, tries)(round, candidates, llrs).passed for tries in (0, 30))
    assert both.sum() > short.sum()
    assert torch.equal(both, short | PolarDecoder(64)(round, candidates, llrs).passed)


def test_classical_stages_are_differentiable(codebook):
    round = first_round(codebook, frame_of(codebook, 3, antennas=2), DOUBLE)
    candidates = EnergyDetector()(round)

    def outputs(y):
        perturbed = replace(round, received=y, residual=y)
        llrs = SymbolLmmse(tolerance=0, steps=3)(
            perturbed, candidates, PilotLmmse()(perturbed, candidates)
        )
        return llrs, EnergyDetector()(perturbed).scores

    with pure_torch():
        y = round.received.clone().requires_grad_()
        assert torch.autograd.gradcheck(outputs, y, fast_mode=True)


@pytest.mark.parametrize("users", [1, 40, 64, 200])
def test_the_closed_form_sinr_solves_its_fixed_point(users):
    noise = torch.tensor([1e-3, 0.1, 10.0], dtype=torch.double)
    sinr = equal_energy_sinr(0.3, torch.tensor(users, dtype=torch.double), 64, noise)
    torch.testing.assert_close(sinr, 0.3 / (noise + users / 64 * 0.3 / (1 + sinr)))
