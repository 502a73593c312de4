"""Searches for a coupled scheme's lanes, window and shares, by prediction alone.

python -m scripts.search_coupling --users 1600
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from jsonargparse import auto_cli
from scipy.optimize import differential_evolution

from torchfasura.metrics.state_evolution import STEPS, predict_thresholds
from torchfasura.scheme import CoupledScheme, Scheme

ANTENNAS = 50
TARGET = 0.05
PARTS = 20


def search(
    users: int = 1600, lanes: Sequence[int] = (9,), windows: Sequence[int] = (3, 4, 5)
) -> None:
    """Print the best shares for each choice, with the predicted threshold.

    Args:
        users: K.
        lanes: Chips in a symbol. The pilot has the samples that they leave.
        windows: Lanes that a user fills.
    """
    paper = Scheme.paper(users)
    print(
        f"The paper's scheme: {predict_thresholds(paper, users, ANTENNAS, TARGET, STEPS)[0]:.2f} dB"
    )
    for count, window in product(lanes, windows):
        sizes = {
            "spreading_length": count,
            "pilot_length": paper.channel_uses - count * paper.symbols,
        }
        scheme = CoupledScheme(**sizes, window=window, shares=(1,) * count)  # type: ignore[arg-type]

        def threshold_of(shares: np.ndarray, scheme: Scheme = scheme) -> np.ndarray:
            """Predict the threshold `[cases]` in dB for each column of `shares [lanes, cases]`."""
            return predict_thresholds(scheme, users, ANTENNAS, TARGET, STEPS, shares.T + 1e-9)

        # The search starts from hills of shares, since a wave needs a valley to start in.
        random = np.random.default_rng(0)
        places = (np.arange(count) + 0.5) / count
        depths, powers = random.uniform([0.3, 1], [2, 8], (30, 2)).T[..., None]
        hills = (1 - depths * abs(2 * places - 1) ** powers).clip(0) * random.uniform(
            0.8, 1, (30, count)
        )
        optimum = differential_evolution(
            threshold_of,
            [(0, 1)] * count,
            init=hills,
            maxiter=20,
            tol=0,
            seed=0,
            polish=False,
            vectorized=True,
            updating="deferred",
        )
        shares = (PARTS * optimum.x / optimum.x.max()).round().astype(int)
        threshold_db = threshold_of(shares[:, None])[0]
        print(
            f"{count} lanes, window {window}, shares {shares.tolist()}: {threshold_db:.2f} dB",
            flush=True,
        )


if __name__ == "__main__":
    auto_cli(search)
