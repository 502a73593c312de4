"""Ahmadi and Duman's scheme of slots and orthogonal pilots."""

import pytest
import torch
from helpers import SEED, as_set, decoded_set

from torchfasura import InputError, RayleighChannel
from torchfasura.experiments import Setup, simulate
from torchfasura.rivals import OrthogonalPilots


def small_system():
    """The scheme at sizes that decode quickly: 40 bits in 384 samples."""
    return OrthogonalPilots(40, slots=2, row_bits=5, code_length=256, list_size=8)


def test_a_user_fills_one_slot_with_two_hadamard_rows_and_unit_energy():
    messages = torch.randint(2, (600, 100), dtype=torch.uint8)
    messages[1, :8] = messages[0, :8]
    messages[2, :8] = 1 - messages[0, :8]
    slots = OrthogonalPilots().transmit(messages).view(600, 3, 1024)
    energies = slots.abs().square().sum(-1)
    torch.testing.assert_close(energies.sort().values, torch.tensor([0.0, 0, 1]).expand(600, 3))
    assert (energies.sum(0) - 200).abs().max() < 70
    powers = slots.sum(1).abs().square()
    pilots = slots.sum(1)[:3, :256].real.sign()
    assert float(powers[:, :512].mean() / powers[:, 512:].mean()) == pytest.approx(0.8, rel=1e-4)
    assert (pilots @ pilots[0]).tolist() == [256, 256, 0]


def test_users_who_collide_in_one_stage_are_told_apart_by_the_other():
    system = small_system()
    messages = torch.randint(2, (6, 40), dtype=torch.uint8)
    messages[:, :5] = messages[0, :5]
    messages[:, -16:] = messages[0, -16:]
    messages[:, 5:10] = torch.arange(6)[:, None] >> torch.arange(5) & 1
    y = RayleighChannel(32)(system.transmit(messages), 0.01)[None]
    assert decoded_set(system(y, 0.01, torch.tensor([6]))) == as_set(messages)
    assert len(decoded_set(system(y, 0.01, torch.tensor([2])))) == 2


def test_silence_gives_no_message_and_other_sizes_are_refused():
    system = small_system()
    assert not decoded_set(
        system(torch.zeros(1, 384, 4, dtype=torch.cfloat), 0.0, torch.tensor([5]))
    )
    with pytest.raises(InputError, match="384"):
        system(torch.zeros(1, 400, 4, dtype=torch.cfloat), 0.1, torch.tensor([5]))


def test_the_preset_decodes_above_its_published_curve():
    setup = Setup(seed=SEED, progress=False)
    assert simulate("orthogonal-pilots", 60, -9.0, 1, setup=setup).rates.p_e < 0.1
