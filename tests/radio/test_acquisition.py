"""Finding the frames in a capture."""

import json
import tracemalloc

import numpy as np
import pytest
import torch
from air import BOOK, GRID, air, turn
from helpers import SEED
from hypothesis import given
from hypothesis import strategies as st

from torchfasura import ResourceGrid
from torchfasura.files import open_recording, write_capture
from torchfasura.radio import acquire
from torchfasura.radio.acquisition import search
from torchfasura.radio.tones import without_tones

GRIDS = [
    None,
    GRID,
    ResourceGrid(32, 10, 30e3, 64, 5, empty_dc=True, long_prefix=7, long_every=3),
    ResourceGrid(8, 40, fft_size=48, prefix=6, centre=-11),
    ResourceGrid(20, 16, fft_size=20, prefix=3),
]
GAPS = st.lists(st.one_of(st.integers(0, 12), st.integers(0, 3000)), min_size=1, max_size=3)


def starts_in(capture):
    rate = capture.grid.sample_rate if capture.grid else 0
    return [round(place.start + place.timing_s * rate) for place in capture.places]


@given(GAPS, st.sampled_from(GRIDS), st.floats(-0.46, 0.46), st.integers(2, 10), st.integers(8, 20))
def test_frames_are_found_at_any_start_gap_and_carrier(gaps, grid, spacings, users, antennas):
    torch.manual_seed(SEED + sum(gaps))
    hertz = spacings * grid.spacing_hz if grid else 0.0
    samples, starts, _ = air(gaps, grid, hertz, users, antennas, tail=gaps[0] // 2)
    capture = acquire(BOOK, samples * torch.logspace(-12, -9, antennas) + 1e-12, grid)
    assert starts_in(capture) in (
        starts,
        [*range(0, len(capture) * capture.length, capture.length)],
    )
    assert set(starts) <= set(starts_in(capture))
    assert [place.carrier_hz for place in capture.places] == pytest.approx(
        [hertz] * len(capture), abs=0.15 / grid.duration_s if grid else 0
    )
    assert not capture.unmatched


@pytest.mark.parametrize("grid", [GRID, None])
def test_noise_gives_no_frame_even_with_a_tone_or_a_burst(grid):
    noise = torch.randn(6 * 1360, 8, dtype=torch.cfloat)
    assert (acquire(BOOK, noise, grid).places, acquire(BOOK, noise, grid).unmatched) == ((), ())
    noise[2000:3360] *= 3
    capture = acquire(BOOK, noise + 5 * turn(len(noise), 0.03), grid)
    assert (len(capture), bool(capture.unmatched)) == (0, True)


def test_a_stream_that_is_joined_late_needs_no_edges():
    samples, starts, _ = air([0] * 4, hertz=-3e3, channels=torch.randn(6, 16, dtype=torch.cfloat))
    assert starts_in(acquire(BOOK, samples[500:-300], GRID)) == [s - 500 for s in starts[1:3]]


def test_the_middle_of_the_users_offsets_is_found():
    channels, late = torch.eye(4, 16, dtype=torch.cfloat) * 4, [99, 101, 102, 102]
    users = [
        air([gap], hertz=1e3 + off, users=1, ebn0_db=15, tail=200 - gap, channels=row[None] * gain)
        for gap, off, row, gain in zip(
            late, [-300, -200, 200, 300], channels, [3, 1, 1, 1], strict=True
        )
    ]
    capture = acquire(BOOK, sum(user.samples for user in users), GRID)
    assert starts_in(capture) == [101]
    assert capture.places[0].carrier_hz == pytest.approx(1e3, abs=80)


def test_decode_needs_no_flag_and_reports_what_it_found(command):
    grid = ResourceGrid(16, 20, empty_dc=True, long_prefix=5)
    samples, starts, sent = air([777, 40], grid, 6900.0, tail=3000)
    write_capture("c.sigmf-meta", samples + 0.2 * turn(len(samples), 0.05), grid)
    report = json.loads(command("decode", "c.sigmf-meta", "--scheme", "small", "--json"))
    assert [{row["message"] for row in frame["messages"]} for frame in report["frames"]] == sent
    assert [frame["start"] for frame in report["frames"]] == starts
    for frame in report["frames"]:
        assert [row["carrier_hz"] for row in (frame, *frame["messages"])] == pytest.approx(
            [6900] * 7, abs=80
        )
    found, tone = command.errors.splitlines()
    assert f"found 2 frames, at sample {starts[0]}, {starts[1]}, with the carrier +6" in found
    assert "a steady tone at +4" in tone


def test_frames_from_the_first_sample_keep_their_numbers_and_noise_has_none(heard, command):
    samples, _, sent = air([320, 320], None)
    np.save("y.npy", samples.numpy())
    assert heard("y.npy") == [set(), sent[0], set(), sent[1]]
    assert not command.errors
    np.save("y.npy", np.zeros((960, 16), complex))
    assert heard("y.npy") == []
    assert "no frame was found" in command.errors


def test_each_row_of_a_frame_axis_is_searched(heard):
    rows = [air([gap], None, tail=90 - gap) for gap in (5, 90)]
    np.save("y.npy", torch.stack([row.samples for row in rows]).numpy())
    assert heard("y.npy", "--axes", "fsa") == [row.sent[0] for row in rows]


def test_a_long_capture_is_searched_a_piece_at_a_time(monkeypatch):
    monkeypatch.setattr(search, "SECTION", 3)
    samples, starts, _ = air([3000, 700, 9000], tail=20_000)
    np.save("long.npy", samples.numpy())
    tracemalloc.start()
    with open_recording("long.npy", GRID.waveform_length) as recording:
        capture = acquire(BOOK, recording, GRID)
    assert (starts_in(capture), capture.unmatched) == (starts, ())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < samples.nbytes / 2


def test_a_frame_that_two_pieces_share_draws_no_complaint(monkeypatch):
    monkeypatch.setattr(search, "SECTION", 1)
    for late in (400, 460, 520):
        samples, starts, _ = air([GRID.waveform_length + late], tail=5000)
        capture = acquire(BOOK, samples, GRID)
        assert (starts_in(capture), capture.unmatched) == (starts, ())


@given(st.lists(st.floats(-0.5, 0.5), min_size=1, max_size=2), st.integers(1, 8), st.floats(0, 50))
def test_steady_tones_go_and_the_rest_stays(frequencies, antennas, level_db):
    torch.manual_seed(SEED)
    rest = torch.randn(2000, antennas, dtype=torch.cdouble)
    assert without_tones(rest)[0] is rest
    gains = 10 ** (level_db / 20) * torch.rand(2, antennas).mul(6j).exp()
    frequencies = [0.02 + 0.4 * abs(each) + 0.25 * place for place, each in enumerate(frequencies)]
    tones = sum(turn(2000, each) * gain for each, gain in zip(frequencies, gains, strict=False))
    assert (without_tones(rest + tones)[0] - rest).abs().square().mean() < 0.08


@given(
    st.lists(st.tuples(st.integers(0, 80), st.sampled_from([0, 10, 40])), min_size=2, max_size=4)
)
def test_a_loud_frame_hides_no_faint_one(frames):
    torch.manual_seed(SEED)
    for grid in (GRID, None):
        parts = [air([gap + 1], grid, ebn0_db=6.0 + level) for gap, level in frames]
        samples = torch.cat(
            [p.samples * 10 ** (db / 20) for p, (_, db) in zip(parts, frames, strict=True)]
        )
        ends = np.cumsum([len(part.samples) for part in parts])
        capture = acquire(BOOK, samples, grid)
        assert starts_in(capture) == (ends - capture.length).tolist()


def test_a_step_in_the_gain_hides_no_frame():
    samples, starts, _ = air([900], None, tail=400)
    samples[:885] *= 4
    assert starts_in(acquire(BOOK, samples)) == starts
