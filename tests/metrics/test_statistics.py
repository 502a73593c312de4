import numpy as np
import pytest
import torch
from helpers import SEED
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit
from scipy.stats import binom

from torchfasura import Decoded, ErrorRates
from torchfasura.experiments import Search
from torchfasura.experiments.comparison import Difference
from torchfasura.experiments.thresholds import (
    estimate_threshold,
    find_threshold,
    threshold_difference,
)
from torchfasura.metrics import Counts, Rates

USERS = 100


class Source:
    """Users who fail together. A frame's luck is the same at every Eb/N0, as in a simulation."""

    def __init__(self, seed, cliff=False, shift=0.0):
        rng = np.random.default_rng([SEED, seed])
        self.luck, self.draws = rng.normal(size=2000), rng.random((2000, USERS))
        self.cliff, self.shift = cliff, shift

    def chance(self, level, luck):
        if self.cliff:
            return np.where(level - self.shift + 0.1 * luck < 0, 0.8, 0.01)
        return expit(-3 - 2.5 * (level - self.shift) - 0.6 * luck)

    def __call__(self, level, frames, had=0):
        misses = (self.draws[:frames] < self.chance(level, self.luck[:frames])[:, None]).sum(-1)
        return [Counts(USERS, USERS - count, count, 0) for count in misses.tolist()]

    def rate(self, level):
        return self.chance(level, np.random.default_rng(0).normal(size=200_000)).mean()

    def threshold(self):
        low, high = -5, 5
        for _ in range(20):
            middle = (low + high) / 2
            low, high = (middle, high) if self.rate(middle) > 0.05 else (low, middle)
        return low


def test_error_rates_follow_their_definitions():
    sent = torch.tensor([[[0, 0], [0, 1], [1, 0]]] * 2)
    messages = torch.tensor([[[0, 1], [1, 1], [0, 0]]] * 2)
    valid = torch.tensor([[True, True, False], [False, False, False]])
    metric = ErrorRates()
    metric.update(Decoded(messages, valid, *[None] * 5), sent)
    rates = [float(metric.compute()[name]) for name in ("p_md", "p_fa", "p_e", "frames")]
    assert rates == pytest.approx([5 / 6, 1 / 4, 13 / 12, 2])


def test_no_errors_still_leave_an_interval():
    perfect = [Counts(USERS, USERS, 0, 0)] * 50
    assert Rates.of(perfect).p_e_interval == pytest.approx((0, 3.689 / 5000), rel=1e-3)
    assert Rates.of(perfect).failed_share_interval == pytest.approx((0, 0.0711), abs=1e-4)
    difference = Difference.in_error_rate(perfect, perfect)
    assert difference.interval[0] < 0 < difference.interval[1]
    assert difference.verdict == "no difference shown"


@settings(max_examples=500)
@given(st.data(), st.sampled_from([1, 3, 20, 100, 2000]), st.integers(1, 30), st.booleans())
def test_one_more_error_never_lowers_the_upper_end(data, users, frames, is_miss):
    errors = st.integers(0, min(2, users)) | st.integers(0, users)
    pairs = data.draw(
        st.lists(st.tuples(errors, st.just(0) | errors), min_size=frames, max_size=frames)
    )
    more = [(min(pairs[0][0] + is_miss, users), pairs[0][1] + (not is_miss)), *pairs[1:]]
    before, after = (
        Rates.of([Counts(users, users - missed + false, missed, false) for missed, false in each])
        for each in (pairs, more)
    )
    assert after.p_e_interval[1] >= before.p_e_interval[1] - 1e-9
    assert after.p_e_interval[0] <= after.p_e + 1e-9 <= after.p_e_interval[1] + 2e-9


@pytest.mark.parametrize("chance", [0.01, 0.05, 0.2, 0.5])
def test_the_bound_on_failed_frames_covers_stalls_that_few_frames_miss(chance):
    stalled, fine = Counts(USERS, 30, 70, 0), Counts(USERS, 99, 1, 0)
    runs = [Rates.of([stalled] * count + [fine] * (12 - count)) for count in range(13)]
    assert [run.failed_frames for run in runs] == [*range(13)]
    covers = [low <= chance <= high for low, high in (run.failed_share_interval for run in runs)]
    assert binom.pmf(range(13), 12, chance) @ covers >= 0.95
    assert "failed frames: 0 (at most 26.5%)" in str(runs[0])


@pytest.mark.parametrize("frames", [20, 200])
def test_error_rate_intervals_cover(frames):
    truth = Source(0).rate(0)
    ends = np.array([Rates.of(Source(seed)(0, frames)).p_e_interval for seed in range(400)])
    assert 0.92 <= ((ends[:, 0] <= truth) & (truth <= ends[:, 1])).mean() <= 0.985


@pytest.mark.parametrize(("cliff", "most"), [(False, 0.99), (True, 1.0)])
def test_threshold_intervals_cover_with_the_stopping_rule_on(cliff, most):
    truth, covered, search = Source(0, cliff).threshold(), [], Search(start_db=-1)
    for seed in range(200):
        found = estimate_threshold(find_threshold(Source(seed, cliff), USERS, search), 0.05, 16)
        low, high = found.interval
        assert max(high - found.ebn0_db, found.ebn0_db - low) <= 0.1 + 1e-6
        covered.append(low <= truth <= high)
    assert 0.92 <= np.mean(covered) <= most


def test_differences_in_db_cover():
    covered = []
    for seed in range(60):
        sources = Source(seed), Source(seed, shift=0.33)
        curves = [find_threshold(source, USERS, Search(start_db=0)) for source in sources]
        _, (low, high) = threshold_difference(*curves, 0.05, 16)
        covered.append(0 < low <= 0.33 <= high)
    assert np.mean(covered) >= 0.8  # 95%, less what 60 trials can miss by chance


@pytest.mark.parametrize(("shift", "status"), [(50, "not reached"), (-50, "met everywhere")])
def test_a_target_outside_the_range_is_reported(shift, status):
    curve = find_threshold(Source(0, True, shift), USERS, Search())
    assert str(estimate_threshold(curve, 0.05, 16)) == status


def test_a_search_with_few_frames_leaves_no_gap_around_its_estimate():
    def measure(level, frames, _):  # at 0 dB the first frames pass, and a later one stalls
        stalls = [level < 0 or (level == 0 and number == 2) for number in range(frames)]
        return [Counts(1000, 1000, 800 if stalled else 10, 0) for stalled in stalls]

    search = Search(precision_db=0.2, start_db=0, least_frames=5, most_frames=6)
    found = estimate_threshold(find_threshold(measure, 1000, search), 0.05, 5)
    assert 0 < found.ebn0_db < 0.2
