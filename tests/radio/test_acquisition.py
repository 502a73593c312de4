"""Finding the frames in a capture."""

import json
import tracemalloc

import numpy as np
import pytest
import torch
from air import CODEBOOK, GRID, simulate_capture, sinusoid
from helpers import SEED
from hypothesis import given
from hypothesis import strategies as st

from torchfasura import ResourceGrid
from torchfasura.files import open_recording, write_capture
from torchfasura.radio import acquire
from torchfasura.radio.acquisition import frame_finder
from torchfasura.radio.tones import remove_steady_tones

GRIDS = [
    None,
    GRID,
    ResourceGrid(32, 10, 30e3, 64, 5, empty_dc=True, long_prefix=7, long_every=3),
    ResourceGrid(8, 40, fft_size=48, prefix=6, centre=-11),
    ResourceGrid(20, 16, fft_size=20, prefix=3),
]
GAPS = st.lists(st.one_of(st.integers(0, 12), st.integers(0, 3000)), min_size=1, max_size=3)


def frame_starts(capture):
    """Return the sample at which each frame starts, with its timing offset included."""
    rate = capture.grid.sample_rate if capture.grid else 0
    return [round(place.start + place.timing_s * rate) for place in capture.places]


@given(GAPS, st.sampled_from(GRIDS), st.floats(-0.46, 0.46), st.integers(2, 10), st.integers(8, 20))
def test_frames_are_found_at_any_start_gap_and_carrier(gaps, grid, spacings, users, antennas):
    torch.manual_seed(SEED + sum(gaps))
    carrier_hz = spacings * grid.spacing_hz if grid else 0.0
    samples, starts, _ = simulate_capture(
        gaps, grid, carrier_hz, users, antennas, tail=gaps[0] // 2
    )
    capture = acquire(CODEBOOK, samples * torch.logspace(-12, -9, antennas) + 1e-12, grid)
    # On OFDM a start is the mean over the detected pilots, and a false one can move it by a sample.
    tolerance = 1 if grid else 0
    back_to_back = [*range(0, len(capture) * capture.length, capture.length)]
    found = frame_starts(capture)
    assert found == back_to_back or found == pytest.approx(starts, abs=tolerance)
    assert all(min(abs(start - each) for each in found) <= tolerance for start in starts)
    assert [place.carrier_hz for place in capture.places] == pytest.approx(
        [carrier_hz] * len(capture), abs=0.15 / grid.duration_s if grid else 0
    )
    assert not capture.unmatched


@pytest.mark.parametrize("grid", [GRID, None])
def test_noise_gives_no_frame_even_with_a_tone_or_a_burst(grid):
    noise = torch.randn(6 * 1360, 8, dtype=torch.cfloat)
    assert (acquire(CODEBOOK, noise, grid).places, acquire(CODEBOOK, noise, grid).unmatched) == (
        (),
        (),
    )
    noise[2000:3360] *= 3
    capture = acquire(CODEBOOK, noise + 5 * sinusoid(len(noise), 0.03), grid)
    assert (len(capture), bool(capture.unmatched)) == (0, True)


def test_frames_with_no_edges_between_them_are_found_in_a_stream_joined_late():
    samples, starts, _ = simulate_capture(
        [0] * 4, carrier_hz=-3e3, channels=torch.randn(6, 16, dtype=torch.cfloat)
    )
    assert frame_starts(acquire(CODEBOOK, samples[500:-300], GRID)) == [
        s - 500 for s in starts[1:3]
    ]


def test_a_frame_gets_the_mean_timing_and_carrier_offset_of_its_users():
    channels = torch.eye(4, 16, dtype=torch.cfloat) * 4
    delays = [99, 101, 102, 102]
    users = [
        simulate_capture(
            [gap],
            carrier_hz=1e3 + offset_hz,
            users=1,
            ebn0_db=15,
            tail=200 - gap,
            channels=row[None] * gain,
        )
        for gap, offset_hz, row, gain in zip(
            delays, [-300, -200, 200, 300], channels, [3, 1, 1, 1], strict=True
        )
    ]
    capture = acquire(CODEBOOK, sum(user.samples for user in users), GRID)
    assert frame_starts(capture) == [101]
    assert capture.places[0].carrier_hz == pytest.approx(1e3, abs=80)


def test_decode_finds_ofdm_frames_without_flags_and_reports_starts_carrier_and_tone(command):
    grid = ResourceGrid(16, 20, empty_dc=True, long_prefix=5)
    samples, starts, sent = simulate_capture([777, 40], grid, 6900.0, tail=3000)
    write_capture("c.sigmf-meta", samples + 0.2 * sinusoid(len(samples), 0.05), grid)
    report = json.loads(command("decode", "c.sigmf-meta", "--scheme", "small", "--json"))
    assert [{row["message"] for row in frame["messages"]} for frame in report["frames"]] == sent
    assert [frame["start"] for frame in report["frames"]] == starts
    for frame in report["frames"]:
        assert [row["carrier_hz"] for row in (frame, *frame["messages"])] == pytest.approx(
            [6900] * 7, abs=80
        )
    search_note, tone_note = command.errors.splitlines()
    assert f"found 2 frames, at sample {starts[0]}, {starts[1]}, with the carrier +6" in search_note
    assert "a steady tone at +4" in tone_note


def test_silent_back_to_back_frames_are_kept_but_all_zeros_give_no_frame(decode_to_hex, command):
    samples, _, sent = simulate_capture([320, 320], None)
    np.save("y.npy", samples.numpy())
    assert decode_to_hex("y.npy") == [set(), sent[0], set(), sent[1]]
    assert not command.errors
    np.save("y.npy", np.zeros((960, 16), complex))
    assert decode_to_hex("y.npy") == []
    assert "no frame was found" in command.errors


def test_each_row_of_a_frame_axis_is_searched(decode_to_hex):
    rows = [simulate_capture([gap], None, tail=90 - gap) for gap in (5, 90)]
    np.save("y.npy", torch.stack([row.samples for row in rows]).numpy())
    assert decode_to_hex("y.npy", "--axes", "fsa") == [row.sent[0] for row in rows]


def test_a_long_capture_is_searched_without_loading_it_whole(monkeypatch):
    monkeypatch.setattr(frame_finder, "SECTION_FRAMES", 3)
    samples, starts, _ = simulate_capture([3000, 700, 9000], tail=20_000)
    np.save("long.npy", samples.numpy())
    tracemalloc.start()
    with open_recording("long.npy", GRID.waveform_length) as recording:
        capture = acquire(CODEBOOK, recording, GRID)
    assert (frame_starts(capture), capture.unmatched) == (starts, ())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < samples.nbytes / 2


def test_a_frame_across_two_sections_is_found_once_and_not_reported_as_unmatched(monkeypatch):
    monkeypatch.setattr(frame_finder, "SECTION_FRAMES", 1)
    for late in (400, 460, 520):
        samples, starts, _ = simulate_capture([GRID.waveform_length + late], tail=5000)
        capture = acquire(CODEBOOK, samples, GRID)
        assert (frame_starts(capture), capture.unmatched) == (starts, ())


@given(st.lists(st.floats(-0.5, 0.5), min_size=1, max_size=2), st.integers(1, 8), st.floats(0, 50))
def test_steady_tones_are_removed_and_the_other_samples_are_kept(frequencies, antennas, power_db):
    torch.manual_seed(SEED)
    noise = torch.randn(2000, antennas, dtype=torch.cdouble)
    assert remove_steady_tones(noise)[0] is noise
    gains = 10 ** (power_db / 20) * torch.rand(2, antennas).mul(6j).exp()
    frequencies = [
        0.02 + 0.4 * abs(value) + 0.25 * index for index, value in enumerate(frequencies)
    ]
    tones = sum(sinusoid(2000, f) * gain for f, gain in zip(frequencies, gains, strict=False))
    assert (remove_steady_tones(noise + tones)[0] - noise).abs().square().mean() < 0.08


@given(
    st.lists(st.tuples(st.integers(0, 80), st.sampled_from([0, 10, 40])), min_size=2, max_size=4)
)
def test_a_weak_frame_is_found_beside_a_strong_frame(frames):
    torch.manual_seed(SEED)
    for grid in (GRID, None):
        parts = [
            simulate_capture([gap + 1], grid, ebn0_db=6.0 + gain_db) for gap, gain_db in frames
        ]
        samples = torch.cat(
            [p.samples * 10 ** (db / 20) for p, (_, db) in zip(parts, frames, strict=True)]
        )
        ends = np.cumsum([len(part.samples) for part in parts])
        capture = acquire(CODEBOOK, samples, grid)
        assert frame_starts(capture) == (ends - capture.length).tolist()


def test_a_frame_is_found_just_after_a_step_in_the_gain():
    samples, starts, _ = simulate_capture([900], None, tail=400)
    samples[:885] *= 4
    assert frame_starts(acquire(CODEBOOK, samples)) == starts
