"""A scheme's threshold under message passing, predicted without simulating."""

from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from torchfasura.core.errors import InputError, check_number
from torchfasura.core.plain import to_plain
from torchfasura.experiments.formatting import PICTURES
from torchfasura.experiments.running.runner import check_grid
from torchfasura.files.text import atomically, check_writable
from torchfasura.metrics.state_evolution import HIGHEST_DB, STEPS, evolve, thresholds, windows_of
from torchfasura.serialization.codebooks import SchemeLike, resolve_scheme


@dataclass(frozen=True)
class Prediction:
    """What state evolution expects of `best`. It is not a measurement."""

    users: int
    antennas: int
    target: float
    ebn0_db: float | None
    """The predicted threshold. None if 10 dB is too little."""
    wave: np.ndarray
    """`[steps, windows]`: the share of each window's users not yet decoded, at that Eb/N0."""

    def as_dict(self) -> dict[str, Any]:
        """Plain values, for JSON."""
        sizes = {"users": self.users, "antennas": self.antennas, "target": self.target}
        return sizes | {"predicted_ebn0_db": self.ebn0_db}

    def rows(self) -> list[dict[str, Any]]:
        """One row, for `pandas.DataFrame`."""
        return [self.as_dict()]

    def __str__(self) -> str:
        level = "over 10" if self.ebn0_db is None else f"{self.ebn0_db:.2f}"
        return (
            f"Prediction, not a measurement: P_e = {self.target:g} needs {level} dB "
            f"(K={self.users}, M={self.antennas})"
        )


def predict(
    scheme: SchemeLike = None,
    users: int = 100,
    antennas: int = 50,
    target: float = 0.05,
    output: str | Path | None = None,
    overwrite: bool = False,
) -> Prediction:
    """Predict the Eb/N0 that message passing needs, by state evolution.

    Args:
        scheme: A scheme's name, or a mapping of its fields. By default paper.
        users: K, the users in each frame.
        antennas: M, the receive antennas.
        target: The P_e to meet.
        output: A .png, .pdf or .svg in which to draw the decoding wave.
        overwrite: Replace that file if it exists.
    """
    users, antennas, target = to_plain((users, antennas, target))
    check_grid([users], [antennas], [], 1)
    check_number("target", target, 1e-3, 0.999)
    if output is not None and check_writable(output, overwrite).suffix.lower() not in PICTURES:
        raise InputError(f"{output} must end in one of {', '.join(PICTURES)}")
    if (sizes := resolve_scheme(scheme, users)).pilots != "qpsk":
        raise InputError("the prediction is for FASURA's schemes: simulate the rivals instead")
    levels, shares = thresholds(sizes, users, antennas, target, STEPS), windows_of(sizes)[1]
    waiting = np.concatenate([*islice(evolve(sizes, users, antennas, levels), STEPS)])
    wave = waiting / np.where(shares > 0, shares, np.nan)
    found = Prediction(
        users, antennas, target, float(levels[0]) if levels[0] < HIGHEST_DB else None, wave
    )
    if output is not None:
        _draw(found, output, overwrite)
    return found


def _draw(prediction: Prediction, path: str | Path, overwrite: bool) -> None:
    from matplotlib.figure import Figure

    figure, windows = Figure((6, 3), layout="constrained"), prediction.wave.shape[1]
    axes, extent = figure.subplots(), (0.5, STEPS + 0.5, -0.5, windows - 0.5)
    image = axes.imshow(
        prediction.wave.T, "viridis", aspect="auto", vmin=0, vmax=1, origin="lower", extent=extent
    )
    axes.set(xlabel="step", ylabel="window", yticks=range(windows))
    axes.set_title(str(prediction), size=8)
    figure.colorbar(image, label="share of its users not yet decoded")
    with atomically(path, overwrite) as scratch:
        figure.savefig(scratch, dpi=150)
