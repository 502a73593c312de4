"""The CRC, the polar encoder and the list decoder, against textbook definitions."""

import itertools

import numpy as np
import pytest
import torch
from helpers import SEED
from hypothesis import given
from hypothesis import strategies as st

from torchfasura import InputError, pure_torch
from torchfasura.polar import (
    STANDARD_POLYNOMIALS,
    Crc,
    ListDecoder,
    PolarCode,
    gaussian_approximation,
    polar_transform,
    polarization_weight,
)

compiled_and_pure_torch = pytest.mark.parametrize("pure", [False, True], ids=["compiled", "torch"])


def noisy_llrs(codewords, deviation):
    """The LLRs of `codewords` sent as ±1, in Gaussian noise of this standard deviation."""
    received = 1 - 2 * codewords.float() + deviation * torch.randn(codewords.shape)
    return 2 * received / deviation**2


def random_bits(*shape):
    return torch.randint(2, shape, dtype=torch.uint8)


def successive_cancellation(llrs, free):
    """Decode `llrs` to a codeword by the textbook min-sum recursion. `free` marks unfrozen bits."""
    if len(llrs) == 1:
        return np.array([int(free[0] and llrs[0] < 0)])
    a, b = np.split(llrs, 2)
    free_left, free_right = np.split(free, 2)
    left = successive_cancellation(np.sign(a * b) * np.minimum(abs(a), abs(b)), free_left)
    right = successive_cancellation(b + (1 - 2 * left) * a, free_right)
    return np.concatenate([left ^ right, right])


@pytest.mark.parametrize(
    ("degree", "check"),
    [(7, 0x75), (8, 0xEA), (10, 0x199), (12, 0xF5B), (16, 0x31C3), (24, 0xCDE703)],
)
def test_crc_matches_its_catalogue_check_value(degree, check):
    bits = torch.from_numpy(np.unpackbits(np.frombuffer(b"123456789", np.uint8)))
    parity = Crc(len(bits), STANDARD_POLYNOMIALS[degree])(bits)[len(bits) :]
    assert int("".join(map(str, parity.tolist())), 2) == check


@given(st.integers(0, 7))
def test_transform_is_the_kronecker_power(depth):
    matrix = np.ones((1, 1), int)
    for _ in range(depth):
        matrix = np.kron(matrix, [[1, 0], [1, 1]])
    bits = random_bits(3, 2**depth)
    assert (polar_transform(bits).numpy() == bits.numpy() @ matrix % 2).all()


def test_constructions_agree_on_the_known_short_order():
    assert polarization_weight(8) == gaussian_approximation(8, 0.0) == [0, 1, 2, 4, 3, 5, 6, 7]


@compiled_and_pure_torch
@pytest.mark.parametrize("precoder", [1, 0b1101101])
def test_a_full_list_is_maximum_likelihood(pure, precoder):
    code = PolarCode(32, 5, STANDARD_POLYNOMIALS[3], precoder=precoder)
    all_messages = torch.tensor(list(itertools.product([0, 1], repeat=5)), dtype=torch.uint8)
    frozen = random_bits(60, code.frozen_bits)
    llrs = noisy_llrs(code(random_bits(60, 5), frozen), 1.8)
    signs = 1 - 2 * code(all_messages.expand(60, -1, -1), frozen[:, None]).float()
    with pure_torch(pure):
        decision = ListDecoder(code, 256)(llrs, frozen)
    assert torch.equal(decision.bits, all_messages[(signs * llrs[:, None]).sum(-1).argmax(-1)])


@compiled_and_pure_torch
def test_a_list_of_one_is_successive_cancellation(pure):
    code = PolarCode(64, 30)
    llrs = noisy_llrs(code(random_bits(40, 30)), 1.0)
    with pure_torch(pure):
        codewords = ListDecoder(code, 1)(llrs).codewords
    expected = [successive_cancellation(row, ~code.is_frozen.numpy()) for row in llrs.numpy()]
    assert (codewords.numpy() == expected).all()


@given(st.integers(1, 8), st.integers(1, 40), st.sampled_from([1, 0b1011]), st.data())
def test_the_compiled_search_equals_the_tensorised_search(depth, list_size, precoder, data):
    torch.manual_seed(SEED + depth)
    length = 2**depth
    code = PolarCode(length, data.draw(st.integers(1, length)), precoder=precoder)
    decoder = ListDecoder(code, list_size)
    frozen = random_bits(4, code.frozen_bits)
    llrs = noisy_llrs(code(random_bits(4, code.message_bits), frozen), 1.0)
    fast = decoder.paths(llrs, frozen)
    fast_decision = decoder(llrs, frozen)
    with pure_torch():
        plain = decoder.paths(llrs, frozen)
        plain_decision = decoder(llrs, frozen)
    torch.testing.assert_close(fast.metrics, plain.metrics, atol=1e-3, rtol=1e-4)
    assert torch.equal(fast_decision.codewords, plain_decision.codewords)
    torch.testing.assert_close(fast_decision.means, plain_decision.means, atol=1e-3, rtol=0)


@compiled_and_pure_torch
def test_path_metrics_are_negative_log_likelihoods(pure):
    code = PolarCode(64, 20, STANDARD_POLYNOMIALS[6])
    llrs = noisy_llrs(code(random_bits(2, 3, 20)), 1.2)
    with pure_torch(pure):
        paths = ListDecoder(code, 8).paths(llrs)
    signs = 1 - 2 * paths.codewords.float()
    expected = torch.nn.functional.softplus(-llrs[..., None, :] * signs).sum(-1)
    torch.testing.assert_close(paths.metrics, expected, atol=1e-3, rtol=1e-4)
    assert torch.equal(paths.passed, (code(paths.bits) == paths.codewords).all(-1))


def test_the_papers_code_has_its_known_block_error_rate():
    code = PolarCode(512, 84, STANDARD_POLYNOMIALS[16])
    bits = random_bits(1500, 84)
    deviation = (512 / (2 * 84 * 10**0.05)) ** 0.5
    decision = ListDecoder(code, 64)(noisy_llrs(code(bits), deviation))
    assert 0.08 < (decision.bits != bits).any(-1).float().mean() < 0.135


@given(st.sampled_from([1, 2, 3, 4, 8, 16]), st.integers(1, 70), st.sampled_from([1, 0b1011]))
def test_words_that_share_the_lanes_do_not_affect_each_other(list_size, words, precoder):
    code = PolarCode(64, 20, STANDARD_POLYNOMIALS[6], precoder=precoder)
    llrs = noisy_llrs(code(random_bits(words, 20)), 1.2) * torch.logspace(-2, 2, words)[:, None]
    decoder = ListDecoder(code, list_size)
    for together, *alone in zip(decoder(llrs), *map(decoder, llrs), strict=True):
        assert torch.equal(together, torch.stack(alone))


def test_decoding_does_not_depend_on_the_number_of_threads():
    decoder = ListDecoder(PolarCode(64, 20), 64)
    llrs = torch.randn(100, 64)
    alone = decoder(llrs).codewords
    torch.set_num_threads(2)
    try:
        assert torch.equal(decoder(llrs).codewords, alone)
    finally:
        torch.set_num_threads(1)


@compiled_and_pure_torch
def test_infinite_llrs_and_empty_batches_decode(pure):
    code = PolarCode(16, 6)
    bits = random_bits(3, 6)
    with pure_torch(pure):
        decoder = ListDecoder(code, 4)
        assert torch.equal(decoder((1 - 2 * code(bits).float()) * torch.inf).bits, bits)
        assert decoder(torch.zeros(0, 16)).bits.shape == (0, 6)


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: PolarCode(48, 4), "power of two"),
        (lambda: PolarCode(16, 10, 0x11021), "do not fit"),
        (lambda: PolarCode(8, 2, order=[7, 7]), "distinct"),
        (lambda: PolarCode(8, 2)(torch.tensor([0, 2])), "only 0 and 1"),
        (lambda: ListDecoder(PolarCode(8, 2), 0), "list_size"),
        (lambda: ListDecoder(PolarCode(8, 2))(torch.zeros(9)), "last axis"),
        (lambda: ListDecoder(PolarCode(8, 2))(torch.full((8,), torch.nan)), "NaN"),
    ],
)
def test_bad_input_is_refused_with_its_cause(action, cause):
    with pytest.raises(InputError, match=cause):
        action()
