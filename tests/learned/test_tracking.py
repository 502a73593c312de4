"""The receiver that tracks timing and carrier offsets on an OFDM grid."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import SEED, as_set, decoded_set, frame_of

from torchfasura import InputError, Receiver, ResourceGrid, Transmitter
from torchfasura.channel import Offsets
from torchfasura.channel.grid_effects import delay_response, shift_response
from torchfasura.files import as_hex, write_capture
from torchfasura.learned.amp.priors import Belief, RayleighPrior
from torchfasura.learned.tracking.beams import BeamDenoiser
from torchfasura.learned.tracking.ramps import Ramps
from torchfasura.receiver import save_checkpoint

GRID = ResourceGrid(16, 20)
HALF_CYCLE = Offsets(0.5 / GRID.bandwidth_hz, 0.5 / GRID.duration_s, GRID)
CYCLES = torch.tensor([[0.45, -0.4], [-0.3, 0.1], [0.0, 0.5]])
SMALL_GRID = ["--scheme", "small", "--grid", "{subcarriers: 16, symbols: 20}"]


@pytest.fixture
def tracking(codebook):
    """The `tracking` preset, on a grid that the small scheme fills."""
    return Receiver.preset("tracking", codebook, grid=GRID)


@pytest.fixture
def offset_frame(codebook):
    """Three messages `[3, B]`, and samples `[n, 16]` of them with the offsets `CYCLES`."""
    bits = torch.randint(2, (3, 40), dtype=torch.uint8)
    bits[:, :2] = torch.tensor([[0, 0], [0, 1], [1, 0]])
    across = delay_response(GRID, CYCLES[:, 0] / GRID.bandwidth_hz)
    along = shift_response(GRID, CYCLES[:, 1] / GRID.duration_s)
    responses = (along[:, :, None] * across[:, None]).flatten(1)[:, GRID.cells]
    signals = Transmitter(codebook)(bits) * responses
    y = signals.T @ torch.randn(3, 16, dtype=torch.cfloat)
    return bits, y + 0.05 * torch.randn_like(y)


def test_the_likelihood_gradient_of_the_shapes_matches_autograd():
    ramps = Ramps(GRID, 0.5)
    shapes = torch.zeros(2, 5, dtype=torch.float64, requires_grad=True)
    signals = torch.randn(2, 320, dtype=torch.cdouble)
    channels = torch.randn(2, 3, dtype=torch.cdouble)
    y = torch.randn(320, 3, dtype=torch.cdouble)
    residual = y - (signals * ramps(shapes)).T @ channels
    (expected,) = torch.autograd.grad(-residual.abs().square().sum(), shapes)
    gradient, _ = ramps.likelihood_gradient(signals, residual, channels)
    torch.testing.assert_close(gradient, expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("told", [(0.0025, 3), ()], ids=["informed", "blind"])
def test_tracking_returns_the_messages_with_their_offsets(tracking, offset_frame, told):
    bits, y = offset_frame
    decoded = tracking(y, *told)
    assert decoded_set(decoded) == as_set(bits)
    order = tracking.codebook.indices_of(decoded.messages[decoded.valid]).argsort()
    torch.testing.assert_close(decoded.offsets[decoded.valid][order], CYCLES, atol=0.03, rtol=0)


def test_tracking_decodes_users_with_offsets_whom_best_misses(tracking, codebook):
    frames = [frame_of(codebook, 16, -4.0, 16, n, [HALF_CYCLE]) for n in range(3)]
    y = torch.stack([frame.received for frame in frames])
    noise = frames[0].noise_variance
    all_sent = as_set(torch.cat([frame.messages for frame in frames]))
    by_tracking = decoded_set(tracking(y, noise, 16)) & all_sent
    by_best = decoded_set(Receiver.preset("best", codebook)(y, noise, 16)) & all_sent
    assert len(by_tracking) >= max(42, len(by_best) + 3)


def test_the_untrained_beam_denoiser_changes_nothing():
    one = torch.ones(1)
    precision = torch.full((4, 1), 2.0)
    matched = torch.randn(4, 16, dtype=torch.cfloat).cumsum(-1)
    fit = RayleighPrior()(Belief(None, one, one, 0 * one), matched, precision)
    fit = fit._replace(strength=matched.abs().square())
    logits, new = BeamDenoiser()(fit, precision, torch.ones(4), torch.ones(4, dtype=torch.bool))
    assert torch.equal(logits, torch.ones(4))
    torch.testing.assert_close(
        (new.shrink, new.spread), (fit.shrink.expand(4, 16), fit.spread.expand(4, 16))
    )


def test_a_checkpoint_keeps_the_grid_and_loads_with_other_offset_limits(tracking, codebook):
    save_checkpoint(tracking, "mine.ckpt")
    reloaded = Receiver.preset("mine.ckpt", codebook, offset_cycles=(1, 0.25))
    for stage in (reloaded.detector, reloaded.refiner, reloaded.canceller):
        assert (stage.grid, stage.offset_cycles) == (GRID.fields(), [1, 0.25])
    assert torch.equal(reloaded.refiner.log_steps, tracking.refiner.log_steps)
    with pytest.raises(InputError, match="tracks no offsets"):
        Receiver.preset("best", codebook, grid=GRID)
    with pytest.raises(InputError, match="does not hold a frame of 320"):
        Receiver.preset("tracking", codebook)(torch.ones(320, 2, dtype=torch.cfloat), 1.0, 1)


def test_simulate_runs_tracking_with_a_grid_and_offsets_from_flags(command):
    arguments = {"timing_s": 2e-6, "carrier_hz": 300, "grid": {"subcarriers": 16, "symbols": 20}}
    channel = json.dumps({"class_path": "torchfasura.channel.Offsets", "init_args": arguments})
    words = ["--users", 4, "--antennas", 16, "--ebn0-db", 6, "--frames", 1]
    words += ["--seed", SEED, "--json"]
    words += ["--channel", channel, "--receiver", "tracking", "--offset-cycles", 0.6]
    assert json.loads(command("simulate", *SMALL_GRID, *words, "--output", "r.jsonl"))["p_e"] == 0


def parse_rows(text):
    """Parse the CSV output of `decode` into rows, sorted by message."""
    return sorted(csv.DictReader(text.splitlines()), key=lambda row: row["message"])


@pytest.mark.parametrize("kind", ["ours", "foreign", "raw", "conjugated"])
def test_decode_reads_a_time_domain_capture(command, offset_frame, kind):
    bits, y = offset_frame
    samples = GRID.modulate(y.T).T + 0.3
    words = ["c.sigmf-meta", "--scheme", "small"]
    write_capture("c.sigmf-meta", samples.conj() if kind == "conjugated" else samples, GRID)
    if kind == "foreign":
        metadata = json.loads(Path("c.sigmf-meta").read_text())
        del metadata["global"]["torchfasura:ofdm"]
        Path("c.sigmf-meta").write_text(json.dumps(metadata))
        words = ["c.sigmf-meta", "--ofdm", *SMALL_GRID]
    if kind == "raw":
        np.pad(samples.numpy(), [(7, 0), (0, 0)]).tofile("c.cfile")
        words = ["c.cfile", "--antennas", 16, "--offset", 7, "--ofdm", *SMALL_GRID]
    if kind == "conjugated":
        words.append("--conjugate")
    rows = parse_rows(command("decode", *words, "--format", "csv"))
    assert [row["message"] for row in rows] == [*map(as_hex, bits)]
    offsets = torch.tensor(
        [[float(row["timing_us"]) * 1e-6, float(row["carrier_hz"])] for row in rows]
    )
    cycles = offsets * torch.tensor([GRID.bandwidth_hz, GRID.duration_s])
    torch.testing.assert_close(cycles, CYCLES, atol=0.03, rtol=0)


def test_encode_writes_the_numerology_and_decode_refuses_a_conflicting_one(
    command, refusal, codebook
):
    np.save("m.npy", np.ones((1, 40), int))
    command("encode", "m.npy", *SMALL_GRID, "--output", "s.sigmf-meta")
    expected = GRID.modulate(Transmitter(codebook)(torch.ones(1, 40)))[0]
    torch.testing.assert_close(
        torch.from_numpy(np.fromfile("s.sigmf-data", np.complex64)), expected
    )
    decode = ["decode", "s.sigmf-meta", "--scheme", "small"]
    assert "has prefix 4, not 6" in refusal(*decode, "--grid", "{prefix: 6}")
    metadata = json.loads(Path("s.sigmf-meta").read_text())
    metadata["global"]["core:sample_rate"] = 1e6
    metadata["global"]["torchfasura:ofdm"]["symbols"] = 20.0
    Path("s.sigmf-meta").write_text(json.dumps(metadata))
    assert "resample it" in refusal(*decode)
