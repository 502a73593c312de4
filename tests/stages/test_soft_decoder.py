"""A refiner can ask the decoder for soft output."""

import pytest
import torch
from helpers import first_round, frame_of
from torch import nn

from torchfasura import Receiver, Scheme
from torchfasura.core.errors import InputError
from torchfasura.polar import ListDecoder
from torchfasura.scheme import CustomCodebook
from torchfasura.stages import Candidates, PolarDecoder, Refined, Round


def noisy_words(codebook):
    """Return a round, four candidates of which the last is not valid, their LLRs and messages."""
    frame = frame_of(codebook, users=4)
    messages = frame.messages[None]
    valid = torch.tensor([[True, True, True, False]])
    candidates = Candidates(codebook.indices_of(messages), valid, torch.zeros(1, 4))
    signs = codebook.coding.signs(messages)
    llrs = 4 * signs + 2 * torch.randn_like(signs)
    llrs[:, 3] = torch.nan
    return first_round(codebook, frame), candidates, llrs, messages


def test_soft_output_is_in_the_order_sent_and_zero_where_not_valid(codebook):
    round, candidates, llrs, messages = noisy_words(codebook)
    soft = PolarDecoder(8).soft(round, candidates, llrs.requires_grad_())
    assert torch.equal(soft.llrs[:, :3].sign(), codebook.coding.signs(messages)[:, :3])
    indices = candidates.indices[0, :3]
    order = codebook.interleavers(indices)
    deinterleaved = llrs[0, :3].gather(-1, order.argsort(-1))
    expected = ListDecoder(codebook.code, 8).soft(deinterleaved, codebook.frozen_values(indices))
    torch.testing.assert_close(soft.llrs[0, :3], expected.llrs.gather(-1, order))
    torch.testing.assert_close(soft.extrinsic[0, :3], expected.extrinsic.gather(-1, order))
    torch.testing.assert_close(soft.probability[0, :3], expected.probability)
    assert not any(values[0, 3].any() for values in soft)
    soft.llrs.sum().backward()
    assert llrs.grad.isfinite().all()
    assert llrs.grad[0, :3].any()
    assert not llrs.grad[0, 3].any()


def test_a_refiner_gets_soft_output_inside_the_receiver(codebook):
    outputs = []

    class Asks(nn.Module):
        def forward(self, round, candidates, channels, llrs, symbol_estimator, decoder):
            outputs.append(decoder.soft(round, candidates, llrs))
            return Refined(candidates, channels, llrs)

    frame = frame_of(codebook, ebn0_db=10.0)
    Receiver(codebook, refiner=Asks())(frame.received, frame.noise_variance, 8)
    assert outputs[0].probability.max() > 0.99


def test_llrs_of_another_shape_are_refused(codebook):
    round, candidates, llrs, _ = noisy_words(codebook)
    with pytest.raises(InputError, match=r"must be real \[1, 4, 128\]"):
        PolarDecoder().soft(round, candidates, llrs[..., :-1])


def test_a_custom_codebook_is_refused():
    class Repetition(CustomCodebook):
        def encode(self, bits):
            return bits.repeat(1, 4)

        def decode(self, llrs):
            return llrs.unflatten(1, (4, -1)).sum(1) < 0

    round, candidates, llrs, messages = noisy_words(
        Repetition(Scheme.named("small", message_bits=30))
    )
    with pytest.raises(InputError, match="Repetition is a CustomCodebook, which has no list"):
        PolarDecoder().soft(round, candidates, llrs)
    with pytest.raises(InputError, match="has no list"):
        PolarDecoder().log_probability(round, messages, candidates.valid, llrs)


@pytest.mark.skipif(not torch.__version__.startswith("2.13."), reason="needs the pinned torch")
def test_soft_output_on_the_second_device(codebook):
    from second_device import DEVICE, SecondDevice

    def outputs(round, candidates, llrs, messages):
        decoder = PolarDecoder(4)
        llrs = llrs.detach().requires_grad_()
        soft = decoder.soft(round, candidates, llrs)
        log_probability = decoder.log_probability(round, messages, candidates.valid, llrs)
        (soft.llrs.mean() + log_probability.sum()).backward()
        return [values.detach() for values in (*soft, log_probability, llrs.grad)]

    round, candidates, llrs, messages = noisy_words(codebook)
    expected = outputs(round, candidates, llrs, messages)
    with SecondDevice():
        round = Round.first(codebook.to(DEVICE), round.received.to(DEVICE), 1.0, 4)
        parts = candidates.indices, candidates.valid, candidates.scores
        candidates = Candidates(*(part.to(DEVICE) for part in parts))
        actual = outputs(round, candidates, llrs.to(DEVICE), messages.to(DEVICE))
        assert {values.device for values in actual} == {DEVICE}
        actual = [values.cpu() for values in actual]
    torch.testing.assert_close(actual, expected, atol=1e-3, rtol=1e-3)
