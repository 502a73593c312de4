"""Building a receiver reads each file once, and has no unexpected side effects."""

import sys
from pathlib import Path
from unittest.mock import patch

import pytest
import torch

from torchfasura import Receiver
from torchfasura.receiver import save_checkpoint
from torchfasura.stages import Nopice

CUSTOM_STAGE = """
from torchfasura.stages import EnergyDetector


class LocalDetector(EnergyDetector):
    pass
"""


def files_read_by(build):
    """Call `build`, and return the sorted names of the files that it has given to `torch.load`."""
    with patch.object(torch, "load", wraps=torch.load) as load:
        build()
    return sorted(Path(call.args[0]).stem for call in load.call_args_list)


def test_building_a_preset_leaves_sys_path_alone(codebook):
    before = list(sys.path)
    Receiver.preset("best", codebook)
    assert sys.path == before


def test_building_a_preset_reads_each_weight_file_once(codebook):
    names = files_read_by(lambda: Receiver.preset("best", codebook))
    assert names == ["neural-refiner", "unfolded-detector"]


def test_a_checkpoint_with_several_stages_is_read_once(codebook):
    save_checkpoint(Receiver.preset("best", codebook), "mine.ckpt")
    assert files_read_by(lambda: Receiver.preset("mine.ckpt")) == ["mine"]
    assert files_read_by(lambda: Receiver.preset("mine.ckpt", codebook)) == ["mine"]


def test_a_class_path_may_name_a_file_in_the_working_directory(codebook, monkeypatch):
    # An entry such as "" would let Python find the file without the library's help.
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if Path(entry).is_absolute()])
    Path("local_stages.py").write_text(CUSTOM_STAGE)
    try:
        receiver = Receiver(codebook, detector="local_stages.LocalDetector")
    finally:
        sys.modules.pop("local_stages", None)
    assert type(receiver.detector).__name__ == "LocalDetector"


def test_the_warning_on_assigning_a_refiner_points_at_the_caller_s_line(codebook):
    receiver = Receiver.preset("best", codebook)
    with pytest.warns(UserWarning, match="set `fallback = False`") as caught:
        receiver.refiner = Nopice()
    (warning,) = caught
    assert warning.filename == __file__
    line = Path(__file__).read_text().splitlines()[warning.lineno - 1]
    assert line.strip() == "receiver.refiner = Nopice()"
