"""The list decoder's soft output agrees with its formula, is finite, and is calibrated."""

import itertools

import numpy as np
import pytest
import torch

from torchfasura.core.errors import InputError
from torchfasura.core.fast_path import pure_torch
from torchfasura.polar import STANDARD_POLYNOMIALS, ListDecoder, PolarCode, SoftOutput
from torchfasura.polar import decoder as decoder_module

CODE = PolarCode(16, 4, STANDARD_POLYNOMIALS[3])
MESSAGES = torch.tensor([*itertools.product((0, 1), repeat=4)])


@pytest.fixture(params=[False, True], ids=["compiled", "tensorised"])
def either_search(request):
    with pure_torch(request.param):
        yield


def likelihoods(llrs, words):
    """Return the probability of each of `words [W, n]`, if the bits follow `llrs [n]` alone."""
    zero = 1 / (1 + np.exp(-llrs))
    return np.where(words == 0, zero, 1 - zero).prod(-1)


def brute_force(llrs, words):
    """Return the posterior LLRs and the best word's probability, summing over all 2^16 words."""
    everything = np.arange(2**16)[:, None] >> np.arange(16) & 1
    unlisted = likelihoods(llrs, everything) * 2.0 ** (4 - 16)
    listed = likelihoods(llrs, words)
    ones = listed @ words + unlisted @ everything
    zeros = listed @ (1 - words) + unlisted @ (1 - everything)
    return np.log(zeros / ones), listed.max(initial=0) / (listed.sum() + unlisted.sum())


@pytest.mark.parametrize("list_size", [1, 8, 128])
def test_soft_output_agrees_with_brute_force(either_search, list_size):
    decoder = ListDecoder(CODE, list_size)
    frozen = torch.randint(2, (4, CODE.frozen_bits))
    llrs = 1 - 2 * CODE(MESSAGES[3:7], frozen).double() + 2 * torch.randn(4, 16).double()
    soft = decoder.soft(llrs, frozen)
    paths = decoder.paths(llrs, frozen)
    for row in range(4):
        words = paths.codewords[row][paths.passed[row]]
        if list_size == 128:  # This list holds the whole code.
            words = CODE(MESSAGES, frozen[row])
        posterior, probability = brute_force(llrs[row].numpy(), words.numpy())
        np.testing.assert_allclose(soft.llrs[row], posterior, atol=1e-8)
        np.testing.assert_allclose(soft.probability[row], probability, atol=1e-10)
    torch.testing.assert_close(soft.extrinsic, soft.llrs - llrs)


def test_a_word_counts_once_whether_it_is_listed_or_not(either_search):
    decoder = ListDecoder(CODE, 8)
    words = CODE(MESSAGES)
    llrs = (2 - 4 * words[5].double() + 0.1 * torch.randn(16)).repeat(16, 1).requires_grad_()
    paths = decoder.paths(llrs[0])
    is_listed = (words[:, None] == paths.codewords[paths.passed]).all(-1).any(-1).numpy()
    assert 0 < is_listed.sum() < 16
    each = likelihoods(llrs[0].detach().numpy(), words.numpy())
    expected = each / (each @ is_listed + each * ~is_listed + 2.0 ** (4 - 16))
    wanted = torch.ones(16, dtype=torch.bool)
    values = decoder.log_probability(llrs, words, torch.zeros_like(words), wanted)
    np.testing.assert_allclose(values.detach(), np.log(expected), atol=1e-9)
    values.sum().backward()
    assert (llrs.grad.abs().sum(-1) > 0).all()


def test_the_gradients_agree_with_finite_differences():
    decoder = ListDecoder(CODE, 128)  # No step can change a list that holds every word.
    llrs = torch.randn(2, 16, dtype=torch.float64, requires_grad=True)
    frozen = torch.randint(2, (CODE.frozen_bits,))
    assert torch.autograd.gradcheck(lambda values: decoder.soft(values, frozen), llrs)
    words = CODE(MESSAGES[:2])
    rest = words, torch.zeros_like(words), torch.tensor([True, False])
    assert torch.autograd.gradcheck(lambda values: decoder.log_probability(values, *rest), llrs)


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
@pytest.mark.parametrize("size", [0.0, 50.0, 9e3, 1e30, torch.inf])
def test_outputs_and_gradients_are_finite(either_search, size, dtype):
    code = PolarCode(32, 8, STANDARD_POLYNOMIALS[6])
    signs = 1 - 2 * code(torch.randint(2, (6, 8))).float()
    signs[2:4, 0] *= -1
    signs[4:] = torch.randn(2, 32).sign()
    llrs = (size * signs).to(dtype).requires_grad_()
    soft = ListDecoder(code, 4).soft(llrs)
    sum(values.float().sum() for values in soft).backward()
    assert all(values.isfinite().all() for values in (*soft, llrs.grad))
    assert ((soft.probability >= 0) & (soft.probability <= 1)).all()
    if size:
        assert (soft.probability[:2] > 0.999).all()
        assert torch.equal(soft.llrs[:2].sign().float(), signs[:2])


def test_the_input_comes_back_if_no_path_passes(either_search):
    decoder = ListDecoder(PolarCode(64, 8, STANDARD_POLYNOMIALS[32]), 2)
    llrs = torch.randn(3, 64, requires_grad=True)
    soft = decoder.soft(llrs)
    assert torch.equal(soft.llrs, llrs)
    assert not soft.extrinsic.any()
    assert not soft.probability.any()
    sum(values.sum() for values in soft).backward()
    assert torch.equal(llrs.grad, torch.ones(3, 64))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("batch", [(), (0,), (2, 0), (2, 3)])
def test_any_batch_axes_in_either_precision(either_search, batch, dtype, monkeypatch):
    monkeypatch.setattr(decoder_module, "SEARCH_ELEMENTS", 4 * 8 * 16)  # four words at a time
    decoder = ListDecoder(CODE, 8)
    llrs = torch.randn(*batch, 16, dtype=dtype)
    soft = decoder.soft(llrs.numpy())
    assert isinstance(soft, SoftOutput)
    assert [values.shape for values in soft] == [llrs.shape, llrs.shape, batch]
    assert {values.dtype for values in soft} == {dtype}
    for row, posterior in zip(llrs.view(-1, 16), soft.llrs.view(-1, 16), strict=True):
        torch.testing.assert_close(decoder.soft(row).llrs, posterior)


@pytest.mark.parametrize(
    "llrs", [torch.zeros(15), torch.zeros(16).long(), torch.full((16,), torch.nan)]
)
def test_bad_llrs_are_refused(llrs):
    with pytest.raises(InputError, match="LLRs"):
        ListDecoder(CODE).soft(llrs)


@pytest.mark.parametrize("length", [128, 256, 512])
def test_the_probability_is_calibrated_on_random_codes(length):
    message_bits = int(torch.randint(length // 6, length // 3, ()))
    polynomial = STANDARD_POLYNOMIALS[(11, 12, 16)[torch.randint(3, ())]]
    code = PolarCode(length, message_bits, polynomial)
    decoder = ListDecoder(code, 8)
    bits = torch.randint(2, (1500, message_bits))
    frozen = torch.randint(2, (1500, code.frozen_bits))
    ebn0_db = 3 * torch.rand(1500, 1) - 0.5
    snr = 2 * message_bits / length * 10 ** (ebn0_db / 10)
    signs = 1 - 2 * code(bits, frozen).float()
    llrs = 2 * snr * signs + 2 * snr.sqrt() * torch.randn(1500, length)
    decision = decoder(llrs, frozen)
    is_right = (decision.passed & (decision.bits == bits).all(-1)).float()
    assert 0.1 < is_right.mean() < 0.95
    assert abs(decoder.soft(llrs, frozen).probability.mean() - is_right.mean()) < 0.03
