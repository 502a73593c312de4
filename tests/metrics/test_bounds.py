import math

import numpy as np
import pytest
from helpers import SEED, SMALL
from scipy.special import gammainccinv, gammaincinv

from torchfasura import InputError
from torchfasura.experiments import Search, Setup, sweep
from torchfasura.metrics import any_code_bound, gaussian_codebook_bound
from torchfasura.metrics.bounds import mean_log_determinant
from torchfasura.reports.plots import plot

RANDOM = np.random.default_rng(SEED)


def complex_normal(*shape):
    return RANDOM.normal(size=(*shape, 2)).view(complex)[..., 0] / math.sqrt(2)


def miss_rate(words, antennas, list_size, energy, trials=4000):
    """Simulate maximum-likelihood list decoding of one user, who sends one of the unit `words`."""
    sent = RANDOM.integers(len(words), size=trials)
    y = math.sqrt(energy) * words[sent, :, None] * complex_normal(trials, 1, antennas)
    scores = (abs(words.conj() @ (y + complex_normal(*y.shape))) ** 2).sum(-1)
    return ((scores > scores[np.arange(trials), sent, None]).sum(-1) >= list_size).mean()


@pytest.mark.parametrize(("bits", "antennas", "users"), [(6, 2, 1), (6, 4, 4), (5, 1, 3)])
def test_no_code_beats_the_any_code_bound_and_an_orthogonal_one_comes_near(bits, antennas, users):
    energy = bits * 10 ** (any_code_bound(bits, antennas, users, 0.1) / 10)
    orthogonal = np.eye(2**bits)
    random_code = complex_normal(2**bits, 8)
    random_code /= np.linalg.norm(random_code, axis=1, keepdims=True)
    assert miss_rate(random_code, antennas, users, energy) > 0.08
    assert miss_rate(orthogonal, antennas, users, energy) > 0.08
    assert miss_rate(orthogonal, antennas, users, 1.6 * energy) < 0.1


@pytest.mark.parametrize(
    ("length", "users", "power"), [(64, 16, 0.1), (32, 48, 2.0), (40, 1, 1e-3)]
)
def test_the_mean_log_determinant_is_that_of_random_matrices(length, users, power):
    x = math.sqrt(power) * complex_normal(1000, length, users)
    measured = np.linalg.slogdet(np.eye(users) + x.conj().mT @ x)[1].mean()
    assert mean_log_determinant(length, users, power) == pytest.approx(measured, rel=0.025)


def test_the_bounds_have_their_known_values_and_handle_extremes():
    closed = gammainccinv(50, 100 * 2.0**-100) / gammaincinv(50, 0.05) - 1
    assert any_code_bound(100, 50, 100) == pytest.approx(10 * math.log10(closed / 100))
    bounds_db = [gaussian_codebook_bound(100, 3200, 50, users) for users in (100, 800, 1500)]
    assert bounds_db == pytest.approx([-15.85, -14.19, -11.78], abs=0.01)
    assert math.isfinite(any_code_bound(2000, 50, 100))
    assert any_code_bound(4, 2, 16) == -math.inf
    assert gaussian_codebook_bound(100, 100, 1, 1000) == math.inf
    with pytest.raises(InputError, match="target"):
        any_code_bound(100, 50, 100, 5)


def test_the_distance_from_the_bound_is_shown_only_where_the_bound_holds(command):
    search = Search(0.2, 1.0, -4.0, least_frames=3, most_frames=3)
    plain, other = (
        sweep(
            "paper-no-nopice",
            8,
            8,
            search=search,
            setup=Setup("small", channel=effects, output=name),
        )
        for effects, name in [([], "a.jsonl"), (["torchfasura.channel.Adc"], "b.jsonl")]
    )
    (row,) = plain.rows()
    distance = row["ebn0_db"] - any_code_bound(40, 8, 8, 0.2)
    assert row["above_bound_db"] == pytest.approx(distance)
    assert f"{distance:.2f} dB" in str(plain)
    assert other.rows()[0]["above_bound_db"] is None
    assert "bound" not in str(other)

    command("plot", "a.jsonl", "--bounds", "--output", "f.csv", "f.png")
    with open("f.csv") as table:
        assert [line.split(",")[1] for line in table][1:] == ["measured", "bound", "bound"]
    with pytest.raises(InputError, match="plain Rayleigh"):
        plot(other, "g.png", bounds=True)
    words = ["--users", 8, "--frames", 3, "--least-frames", 3, "--most-frames", 3, "--target", 0.2]
    assert "above the bound" in command("compare", "paper", "paper-no-nopice", *SMALL, *words)
