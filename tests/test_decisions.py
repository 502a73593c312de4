"""A change to what our receivers decide must raise a revision, by which result files notice it."""

import json

import numpy as np
import pytest
from decisions import CASES, FRAMES, STORED, decisions, revision

from torchfasura.learned.amp import layers
from torchfasura.receiver import PRESETS

AGAIN = "run `python tests/decisions.py`"


def changed_frames(case):
    stored = json.loads(STORED.read_text())[case]
    assert stored["revision"] == revision(case), f"a revision was raised: {AGAIN}"
    return np.not_equal(decisions(case), stored["rounds"]).reshape(FRAMES, -1).any(-1).sum()


@pytest.mark.parametrize("case", CASES)
def test_stored_frames_decode_as_they_did(case):
    # Rounding can tip a word that is on the edge, and with it the rest of its frame.
    assert changed_frames(case) <= 1, (
        f"{case} now decodes otherwise. If that is meant, raise {CASES[case][0]!r} in "
        f"torchfasura/experiments/store/revisions.py, and {AGAIN}"
    )


def test_every_preset_has_stored_frames():
    assert PRESETS.keys() <= CASES.keys()


def test_one_changed_constant_is_noticed(monkeypatch):
    monkeypatch.setattr(layers, "TEMPERED_STEP", 0.4)
    assert changed_frames("best, coupled") > 1
