"""The precision and the scale of the samples, and torch's global settings, change no decision."""

import threading

import pytest
import torch
from helpers import FASURA_PRESETS, as_set, decoded_set, frame_of
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from trainable import frames

from torchfasura import Codebook, Receiver, ResourceGrid, Scheme, pure_torch
from torchfasura import functional as F
from torchfasura.core.precision import full_precision_products
from torchfasura.stages import Refined
from torchfasura.training import receiver_losses

every_preset = pytest.mark.parametrize("name", [*FASURA_PRESETS, "tracking", "cell-free"])
pytestmark = pytest.mark.usefixtures("no_gradients")


def preset(name, codebook):
    changes = {"grid": ResourceGrid(16, 20)} if name == "tracking" else {}
    return Receiver.preset(name, codebook, **changes)


def easy_frame(codebook):
    return frame_of(codebook, 4, 10.0, 16)


def decodes_everyone(receiver, frame, dtype):
    decoded = receiver(frame.received.to(dtype), frame.noise_variance, len(frame.messages))
    precisions = {v.dtype.to_real() for v in vars(decoded).values()} & {
        torch.float32,
        torch.float64,
    }
    return decoded_set(decoded) == as_set(frame.messages) and precisions == {dtype.to_real()}


class Corrector(nn.Module):
    """A refiner whose layer takes only its own precision."""

    def __init__(self, dtype):
        super().__init__()
        self.layer = nn.Linear(1, 1, dtype=dtype)
        self.is_complex = dtype.is_complex

    def forward(self, round, candidates, channels, llrs, *_):
        inputs = channels.means[..., :1, None] if self.is_complex else llrs.unsqueeze(-1)
        return Refined(candidates, channels, llrs + 0.01 * self.layer(inputs)[..., 0].real.tanh())


@pytest.mark.parametrize("samples", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("layer", [torch.float32, torch.float64, torch.complex64, "quantised"])
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")
def test_samples_of_either_precision_suit_a_stage_of_either(codebook, samples, layer):
    stage = Corrector(torch.float32 if layer == "quantised" else layer)
    if layer == "quantised":
        stage = torch.ao.quantization.quantize_dynamic(stage, {nn.Linear})
    assert decodes_everyone(Receiver(codebook, refiner=stage), easy_frame(codebook), samples)


@pytest.mark.parametrize("samples", [torch.complex64, torch.complex128])
def test_the_precision_follows_most_of_the_caller_s_weights_and_none_of_ours(codebook, samples):
    double = Corrector(torch.float64)
    mostly_single = Corrector(torch.float32)
    mostly_single.extra = nn.Parameter(torch.ones(1, dtype=torch.float64))
    for stage in (double, mostly_single):
        receiver = Receiver.preset("unfolded", codebook, refiner=stage)
        assert decodes_everyone(receiver, easy_frame(codebook), samples)


def test_layers_of_two_precisions_get_advice(codebook):
    stage = Corrector(torch.float32)
    stage.extra = nn.Parameter(torch.ones(9, dtype=torch.float64))
    with pytest.raises(RuntimeError, match="weights of one precision"):
        Receiver(codebook, refiner=stage)(easy_frame(codebook).received)


def test_our_own_stages_compute_in_double_precision_on_double_samples(codebook):
    trace = Receiver.preset("best", codebook).trace(easy_frame(codebook).received.cdouble())
    assert trace.rounds[0].refined.llrs.dtype == torch.float64


@every_preset
@pytest.mark.parametrize("samples", [torch.complex64, torch.complex128])
def test_a_preset_decodes_when_torch_s_default_is_double(name, samples):
    torch.set_default_dtype(torch.float64)
    try:
        codebook = Codebook(Scheme.small())
        assert decodes_everyone(preset(name, codebook), easy_frame(codebook), samples)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("name", ["paper", "best", "cell-free"])
@given(exponent=st.floats(-36, 36) | st.floats(-300, 300))
def test_a_blind_receiver_decodes_at_any_finite_scale(name, exponent):
    codebook = Codebook(Scheme.small())
    receiver = preset(name, codebook)
    frame = easy_frame(codebook)
    y = frame.received if abs(exponent) <= 36 else frame.received.cdouble()
    decoded = receiver(torch.stack([y * 10**exponent, y]))
    for messages, valid in zip(decoded.messages, decoded.valid, strict=True):
        assert as_set(messages[valid]) == as_set(frame.messages)
    scaled, plain = (torch.view_as_real(each).abs().amax().double() for each in decoded.channels)
    assert float(scaled / plain / 10**exponent) == pytest.approx(1, rel=0.1)
    if abs(exponent) < 15:
        ratio = decoded.noise_variance[0] / decoded.noise_variance[1]
        assert float(ratio) == pytest.approx(100**exponent, rel=0.1)


@pytest.mark.parametrize("scale", [1e-25, 1e-12, 1e12, 1e25])
def test_a_cell_free_receiver_that_is_told_the_noise_decodes_at_any_scale(codebook, scale):
    frame = easy_frame(codebook)
    told = frame.received * scale, frame.noise_variance * scale**2, 4
    assert decoded_set(preset("cell-free", codebook)(*told)) == as_set(frame.messages)


@every_preset
@pytest.mark.parametrize("told", [(), (0.01,), (0.01, 5)])
@pytest.mark.parametrize("batch", [(0,), (2, 0)])
def test_a_batch_of_no_frames_gives_an_empty_result(codebook, name, told, batch):
    receiver = preset(name, codebook)
    empty = receiver(torch.zeros(*batch, 320, 16, dtype=torch.complex64), *told)
    usual = receiver(easy_frame(codebook).received, *told)
    assert empty.messages[empty.valid].shape == (0, 40)
    for field, values in vars(usual).items():
        assert getattr(empty, field).shape[: len(batch)] == batch
        assert getattr(empty, field).ndim == len(batch) + values.ndim
        assert getattr(empty, field).dtype == values.dtype


class CountsShortProducts(TorchDispatchMode):
    """Counts the matrix products that a GPU would compute in TF32, and all of them."""

    short = total = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.overloadpacket.__name__ in ("mm", "bmm", "addmm", "baddbmm"):
            self.total += 1
            self.short += settings()[0] in ("tf32", "high")
        return operator(*args, **(kwargs or {}))


def settings():
    """The precision for CUDA's products and for the CPU's."""
    if not hasattr(torch.backends, "fp32_precision"):
        return (torch.get_float32_matmul_precision(),) * 2
    return torch.backends.cuda.matmul.fp32_precision, torch.backends.mkldnn.matmul.fp32_precision


@pytest.fixture(params=["for all backends", "for CUDA alone"])
def tf32(request):
    if request.param == "for all backends":
        torch.set_float32_matmul_precision("high")
    elif hasattr(torch.backends, "fp32_precision"):
        torch.backends.cuda.matmul.fp32_precision = "tf32"
    else:
        torch.backends.cuda.matmul.allow_tf32 = True
    before = settings()
    yield
    after = settings()
    torch.set_float32_matmul_precision("highest")
    assert after == before


@every_preset
def test_a_receiver_makes_no_product_in_tf32(codebook, name, tf32):
    receiver = preset(name, codebook)
    y = easy_frame(codebook).received
    with pure_torch(), CountsShortProducts() as products:
        receiver(y)
        assert (products.short, products.total > 0) == (0, True)
        y @ y.mH
        assert products.short == 1


def test_training_and_the_estimators_make_no_product_in_tf32(codebook, tf32):
    receiver = Receiver.preset("unfolded", codebook)
    batch = next(iter(frames().batches(codebook)))
    y = batch.received[0]
    with torch.enable_grad(), CountsShortProducts() as products:
        receiver_losses(receiver, batch)
        F.cancel(y.mT, y, 1.0)
        F.covariance_ml(y.mT, y, 1.0, iterations=1)
        F.mmv_amp(y.mT, y, 1.0, 0.1)
    assert (products.short, products.total > 0) == (0, True)


def test_tf32_stays_off_until_the_last_thread_has_finished(tf32):
    entered, may_leave = threading.Event(), threading.Event()

    def hold():
        with full_precision_products():
            entered.set()
            may_leave.wait()

    thread = threading.Thread(target=hold)
    with full_precision_products():
        thread.start()
        entered.wait()
    meanwhile = settings()[0]
    may_leave.set()
    thread.join()
    assert meanwhile not in ("tf32", "high")
