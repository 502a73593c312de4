"""What a checkpoint cannot hold is refused in time, with advice that works."""

import os
import subprocess
import sys
import threading

import pytest
import torch
from helpers import ROOT
from torch import nn
from torch.nn.utils.parametrizations import weight_norm
from trainable import frames, trainer
from users_objects import MAKERS, Network, halve, made, small

from torchfasura import Codebook, InputError, Receiver, Scheme
from torchfasura.files import load_codebook, save_codebook
from torchfasura.files.writing import origin_arrays
from torchfasura.learned import NeuralRefiner
from torchfasura.receiver import save_checkpoint
from torchfasura.serialization.fingerprints import fingerprint
from torchfasura.training import ReceiverTraining

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore::FutureWarning")
GLOBAL_LAYER = nn.Linear(1, 1)
# Changes to a stage that a checkpoint cannot hold, unless the stage's constructor makes them.
UNSAVABLE_CHANGES = {
    "lambda": lambda stage: setattr(stage, "squash", lambda values: values / 2),
    "hook": lambda stage: stage.layers.register_forward_hook(lambda *values: values[-1] / 2),
    "lock": lambda stage: setattr(stage, "lock", threading.Lock()),
    "parametrization": lambda stage: weight_norm(stage.layers[0]),
    "library function": lambda stage: setattr(stage, "folder", os.getcwd),
}


class ChangedInConstructor(Network):
    """A stage whose constructor makes the unsavable change, as the error message advises."""

    def __init__(self, how):
        super().__init__()
        self.how = how
        UNSAVABLE_CHANGES[how](self)


@pytest.mark.parametrize("how", UNSAVABLE_CHANGES)
def test_an_unsavable_stage_is_refused_before_training_with_advice_that_works(how):
    stage = Network()
    UNSAVABLE_CHANGES[how](stage)
    receiver = Receiver(small(), refiner=stage)
    fitter = trainer(enable_checkpointing=True)
    with pytest.raises(InputError, match="make it in the constructor"):
        fitter.fit(ReceiverTraining(receiver), frames())
    assert fitter.global_step == 0
    with pytest.warns(UserWarning, match="can be trained but not saved"):
        trainer(max_steps=1, limit_val_batches=0).fit(ReceiverTraining(receiver, 0.1, 1), frames())
    rebuildable = ChangedInConstructor(how)
    save_checkpoint(Receiver(small(), refiner=rebuildable), "mine.ckpt")
    assert fingerprint(Receiver.preset("mine.ckpt").refiner) == fingerprint(rebuildable)


def test_every_custom_object_is_loaded_unchanged_in_another_process(monkeypatch):
    digests = []
    for number, name in enumerate(MAKERS):
        module = made(name, 1)
        save_checkpoint(module, f"{number}.ckpt")
        digests.append(fingerprint(module))
    program = f"""
from torchfasura import Receiver
from torchfasura.serialization.fingerprints import fingerprint
from torchfasura.receiver import load_stage
for number, name in enumerate({[*MAKERS]}):
    path = f"{{number}}.ckpt"
    print(fingerprint(load_stage(path, name) if name == "system" else Receiver.preset(path)))
"""
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"), prepend=os.pathsep)
    loaded = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert loaded.stdout.split() == digests, loaded.stderr


def test_a_built_in_stage_is_saved_with_its_later_changes():
    stage = NeuralRefiner(3, width=4)
    stage.judge[1] = nn.PReLU()
    stage.margin = 2.5
    stage.adviser[0].register_forward_pre_hook(halve)
    save_checkpoint(Receiver(small(), refiner=stage), "mine.ckpt")
    assert fingerprint(Receiver(small(), refiner="mine.ckpt").refiner) == fingerprint(stage)


@pytest.mark.filterwarnings("ignore:.*another codebook")
@pytest.mark.parametrize(("given", "rounds"), [(None, 150), (50, 50)])
def test_a_default_max_rounds_follows_the_new_scheme_after_loading(given, rounds):
    save_checkpoint(Receiver(small(), max_rounds=given), "mine.ckpt")
    coupled = Codebook(Scheme.named("small", window=2, shares=(1, 1, 1)))
    assert Receiver.preset("mine.ckpt", coupled).max_rounds == rounds


def test_parameters_behind_a_global_name_are_pointed_out():
    class UsesGlobalLayer(Network):
        def network(self, llrs):
            return GLOBAL_LAYER(llrs.unsqueeze(-1)).squeeze(-1)

    with pytest.warns(UserWarning, match="2 parameters through global names"):
        save_checkpoint(Receiver(small(), refiner=UsesGlobalLayer()), "mine.ckpt")


def test_a_custom_codebook_is_saved_as_tables_only_if_they_give_its_signals():
    scrambled, learned = (made(name, 1).codebook for name in ("own codebook", "own pilots"))
    with pytest.raises(InputError, match="other signals than its tables"):
        save_codebook(scrambled, "book.npz")
    save_codebook(learned, "book.npz")
    bits = learned.probe()
    torch.testing.assert_close(load_codebook("book.npz").transmit(bits), learned.transmit(bits))
    assert ["codebook_seed" in origin_arrays(b) for b in (small(), scrambled, learned)] == [1, 0, 0]
