"""A change to what our receivers decide must raise a revision, by which result files notice it."""

import json

import numpy as np
import pytest
from decisions import CASES, FRAMES, STORED, decoding_rounds, revisions_of

from torchfasura.learned.amp import layers
from torchfasura.receiver import PRESETS

HOW_TO_UPDATE = "run `python tests/decisions.py`"


def count_changed_frames(case):
    """Return how many of a case's frames now decode otherwise than the stored record says."""
    stored = json.loads(STORED.read_text())[case]
    assert stored["revision"] == revisions_of(case), f"a revision was raised: {HOW_TO_UPDATE}"
    return np.not_equal(decoding_rounds(case), stored["rounds"]).reshape(FRAMES, -1).any(-1).sum()


@pytest.mark.parametrize("case", CASES)
def test_stored_frames_decode_as_they_did(case):
    # Rounding can tip a word that is on the edge, and with it the rest of its frame.
    assert count_changed_frames(case) <= 1, (
        f"{case} now decodes otherwise. If that is meant, raise {CASES[case][0]!r} in "
        f"torchfasura/experiments/store/revisions.py, and {HOW_TO_UPDATE}"
    )


def test_every_preset_has_stored_frames():
    assert PRESETS.keys() <= CASES.keys()


def test_one_changed_constant_is_noticed(monkeypatch):
    monkeypatch.setattr(layers, "TEMPERED_STEP", 0.4)
    assert count_changed_frames("best, coupled") > 1
