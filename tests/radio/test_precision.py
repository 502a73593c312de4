"""Asking torch for faster, rounded matrix products changes nothing in what `radio` computes."""

import pytest
import torch
from air import CODEBOOK, simulate_capture
from torch.overrides import TorchFunctionMode

from torchfasura import Receiver
from torchfasura.radio import acquire, decode_recording, explain


class PrecisionRecorder(TorchFunctionMode):
    """Collects the precision settings under which single-precision matrix products run."""

    def __init__(self):
        super().__init__()
        self.precisions = set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        is_product = getattr(function, "__name__", "") in ("matmul", "__matmul__")
        if is_product and args[0].dtype in (torch.float32, torch.complex64):
            self.precisions.add(torch.get_float32_matmul_precision())
        return function(*args, **(kwargs or {}))


@pytest.fixture
def tf32():
    """Allows TF32 for the length of a test."""
    previous = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision(previous)


@pytest.mark.usefixtures("tf32")
def test_acquiring_decoding_and_explaining_use_full_precision_and_restore_the_setting():
    samples = simulate_capture([100, 50], None, tail=70).samples
    receiver = Receiver(CODEBOOK)
    with PrecisionRecorder() as recorder:
        capture = acquire(CODEBOOK, samples)
        between_frames = [
            torch.get_float32_matmul_precision() for _ in decode_recording(receiver, capture)
        ]
        explain(receiver, capture)
    assert recorder.precisions == {"highest"}
    assert between_frames == ["high", "high"]
    assert torch.get_float32_matmul_precision() == "high"
