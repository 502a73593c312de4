"""The front end's slot, and arrays whose antennas are uneven, dead or miswired."""

from dataclasses import replace

import pytest
import torch
from helpers import errors_of, through
from torch import nn
from trainable import trainer

from torchfasura import InputError, Receiver
from torchfasura.channel import AntennaGains, Effect
from torchfasura.experiments import Setup, check_stage, compare, diagnose
from torchfasura.receiver import save_checkpoint
from torchfasura.stages import AntennaLeveller, Samples
from torchfasura.training import Condition, ReceiverTraining, SimulatedFrames

NOISE, USERS = 0.005, 16
TOLD = {"informed": (NOISE, USERS), "noise alone": (NOISE,), "blind": ()}
GRID = {"grid": {"subcarriers": 16, "symbols": 20}}


class Conjugating(nn.Module):
    def __init__(self, share=1.0):
        super().__init__()
        self.share = nn.Parameter(torch.tensor(share))

    def forward(self, samples):
        y = samples.received
        return replace(samples, received=y + self.share * (y.conj() - y))


class Conjugate(Effect):
    def on_received(self, received, generator):
        return received.conj_physical()


class SomeDead(Effect):
    def on_received(self, received, generator):
        dead = int(torch.randint(3, (), generator=generator))
        return received * (torch.arange(received.shape[-1]) >= dead)


def test_a_front_end_is_run_saved_checked_and_compared(codebook):
    assert Receiver(codebook).front_end is None
    assert "gradients" in check_stage(Conjugating(), "front_end")
    save_checkpoint(Receiver(codebook, front_end=Conjugating()), "mine.ckpt")
    receivers = ["paper", "mine.ckpt", {"preset": "unfolded", "front_end": "mine.ckpt"}]
    setup = Setup(channel=[Conjugate()], output="run.jsonl")
    rows = compare(receivers, 4, 8.0, 3, 16, False, setup=setup).rows()
    assert [row["p_md"] > 0.5 for row in rows] == [True, False, False]
    save_checkpoint(Receiver(codebook, front_end=Conjugating(0.9)), "mine.ckpt", overwrite=True)
    with pytest.raises(InputError, match="front_end"):
        compare(receivers, 4, 8.0, 3, 16, False, setup=setup)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda s: s.received, "must be torchfasura.stages.Samples"),
        (lambda s: replace(s, received=s.received[..., :2]), "`received` as"),
        (lambda s: replace(s, received=s.received / 0), "NaN or infinity"),
        (lambda s: replace(s, noise_variance=0.1), "float as `noise_variance`"),
        (lambda s: replace(s, gains=torch.zeros(1, 8)), "no gain above 0"),
    ],
)
def test_its_output_is_checked(codebook, change, said):
    front_end = nn.Module()
    front_end.forward = change
    with pytest.raises(InputError, match=f"the front_end .*{said}"):
        Receiver(codebook, front_end=front_end)(through(codebook, torch.ones(1, 1, 40), NOISE))


def test_a_sound_array_is_left_as_it_is(codebook):
    y = through(codebook, torch.randint(2, (8, USERS, 40)), 0.04, 16)
    same = (AntennaLeveller()(Samples(codebook, y)).received == y).flatten(1).all(-1)
    assert same.sum() >= 7


@pytest.mark.usefixtures("no_gradients")
@pytest.mark.parametrize("told", TOLD)
@pytest.mark.parametrize("preset", ["best", "robust", "tracking"])
def test_the_radios_gains_do_not_matter(codebook, preset, told):
    bits, receiver = (
        torch.randint(2, (3, USERS, 40)),
        Receiver.preset(preset, codebook, **GRID if preset == "tracking" else {}),
    )
    y, gains = through(codebook, bits, NOISE, 16), torch.logspace(-1, 1, 16)
    decoded = receiver(y * gains, *TOLD[told])
    misses, false = errors_of(decoded, bits)
    assert misses.sum() + false.sum() <= 2
    fitted = codebook.transmit(decoded.messages).mT @ decoded.channels / gains
    assert (y - fitted).abs().square().mean() < 3 * NOISE  # so channels are in the input's units
    if told != "blind":
        assert (decoded.noise_variance == NOISE).all()
    else:
        ratios = decoded.noise_variance / (NOISE * gains.square().mean())
        assert ratios.median().log().abs() < 0.5


@pytest.mark.usefixtures("no_gradients")
@pytest.mark.parametrize("told", TOLD)
def test_a_faulty_antenna_costs_only_itself(codebook, told):
    bits, receiver = torch.randint(2, (2, 2, 40, 40)), Receiver.preset("best", codebook)
    sound = through(codebook, bits, NOISE, 24)
    y, given = sound.clone(), (NOISE, 40)[: len(TOLD[told])]
    y[0, 0, :, :4], y[1, 0, :, :4] = 0, 1j * y[1, 0, :, :4].conj()
    y[1, 1, :, :2] = NOISE**0.5 * torch.randn_like(y[1, 1, :, :2])
    decoded = receiver(y, *given)
    left_out = (decoded.channels == 0).all(-2)
    assert left_out.sum(-1).tolist() == [[4, 0], [4, 2]]
    alone = receiver(sound[0, 0, :, 4:], *given)
    assert decoded.valid[0, 0].sum() == alone.valid.sum()
    assert sum(each.sum() for each in errors_of(decoded, bits)) <= 6


@pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore::FutureWarning")
def test_such_frames_can_be_diagnosed_and_trained_on(codebook):
    setup = Setup("small", channel=[SomeDead(), AntennaGains()])
    assert diagnose("best", 8, 6.0, 4, 16, setup=setup).rounds[0]["refined_nmse"] < 0.3
    data = SimulatedFrames([Condition(8, 0.0, 8, [SomeDead()])], None, 4, 4, batch_size=4)
    training = ReceiverTraining(Receiver.preset("best", codebook), rounds=1)
    (fitter := trainer(max_steps=1)).fit(training, data)
    assert fitter.callback_metrics["loss/total"].isfinite()


@pytest.mark.usefixtures("no_gradients")
def test_confidence_does_not_believe_many_words_that_fit_the_noise(codebook):
    bits = torch.randint(2, (3, 10, 40))
    y = through(codebook, bits, 0.01, 8) * torch.tensor([1, 0.1] * 4)
    bare = {"front_end": None, "fallback": False, "min_confidence": 0, "max_rounds": 20}
    decoded = Receiver.preset("tracking", codebook, decoder=None, **GRID, **bare)(y)
    believed = replace(decoded, valid=decoded.confidence >= 0.5)
    assert errors_of(believed, bits)[1].sum() <= 1
