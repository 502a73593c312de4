"""What a checkpoint cannot hold is refused in time, with advice that works."""

import os
import subprocess
import sys
import threading
from pathlib import Path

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
from torchfasura.receiver import load_weights, save_checkpoint
from torchfasura.serialization.checkpoints import weights_of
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
def test_an_unsavable_stage_is_refused_with_advice_that_works(how):
    stage = Network()
    UNSAVABLE_CHANGES[how](stage)
    with pytest.raises(InputError, match="make it in the constructor"):
        save_checkpoint(Receiver(small(), refiner=stage), "mine.ckpt")
    rebuildable = ChangedInConstructor(how)
    save_checkpoint(Receiver(small(), refiner=rebuildable), "mine.ckpt")
    assert fingerprint(Receiver.preset("mine.ckpt").refiner) == fingerprint(rebuildable)


@pytest.mark.parametrize("how", UNSAVABLE_CHANGES)
def test_a_training_of_an_unsavable_stage_warns_once_and_keeps_its_weights(how):
    def make_training():
        stage = Network()
        UNSAVABLE_CHANGES[how](stage)
        return ReceiverTraining(Receiver(small(), refiner=stage), 0.1, 1)

    training = make_training()
    fitter = trainer(enable_checkpointing=True, max_steps=1)
    with pytest.warns(UserWarning, match="load_weights") as caught:
        fitter.fit(training, frames())
    assert sum("load_weights" in str(each.message) for each in caught) == 1
    path = fitter.checkpoint_callback.best_model_path
    for build in (Receiver.preset, lambda path: Receiver(small(), refiner=path)):
        with pytest.raises(InputError, match=r"call load_weights\(receiver"):
            build(path)
    whole = load_weights(make_training().receiver, path)
    stage = load_weights(make_training().receiver.refiner, path)
    for loaded in (whole.refiner, stage):
        torch.testing.assert_close(loaded.state_dict(), training.receiver.refiner.state_dict())
    resumed = trainer(max_steps=2, limit_val_batches=0)
    with pytest.warns(UserWarning, match="load_weights"):
        resumed.fit(make_training(), frames(), ckpt_path=path)
    assert resumed.global_step == 2


def test_a_checkpoint_with_a_flipped_bit_is_refused_or_has_the_same_weights():
    receiver = Receiver(small(), refiner=Network())
    save_checkpoint(receiver, "good.ckpt")
    content = Path("good.ckpt").read_bytes()
    directory = content.index(b"PK\x01\x02")
    # Among the random bits is the one that marks the archive's first tensor as a folder.
    folder_flag = 8 * (content.rindex(b"PK\x01\x02", 0, content.rindex(b"/data/0")) + 38) + 4
    in_directory = torch.randint(8 * directory, 8 * len(content), (60,)).tolist()
    refused = 0
    for bit in [folder_flag, *in_directory, *torch.randint(8 * directory, (120,)).tolist()]:
        damaged = bytearray(content)
        damaged[bit // 8] ^= 1 << bit % 8
        Path("bad.ckpt").write_bytes(damaged)
        try:
            weights = weights_of("bad.ckpt", "refiner")
        except InputError:
            refused += 1
            continue
        torch.testing.assert_close(weights, dict(receiver.refiner.state_dict()), rtol=0, atol=0)
    assert refused > 30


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
