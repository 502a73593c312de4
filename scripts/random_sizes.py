"""The guarded presets against `paper`, at sizes drawn at random: python -m scripts.random_sizes

Each setting has its own scheme, users and antennas. A quarter of them are measured at the threshold
of `paper`, and the others up to 20 dB above it. It can be stopped and resumed, and several copies
can run at once.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchfasura import InputError, Scheme
from torchfasura.experiments import Point, Setup
from torchfasura.experiments.running.runner import Runner
from torchfasura.experiments.store.revisions import REVISIONS
from torchfasura.files.text import exclusively
from torchfasura.metrics import Counts, Rates

OUTPUT = (
    Path(__file__).parents[1] / "results" / "random-sizes.ndjson"
)  # not of the commands' format
SETTINGS, SEED = 200, 2  # seed 1 served for tuning
LEAST_USERS, MOST_USERS, SEARCH_USERS = 400, 1600, 100
MOST_BATCH = 32
TARGET, ALLOWED = 0.05, 0.02
TRACKING_EVERY = 7  # settings, since it is slow


class Setting(NamedTuple):
    scheme: Scheme
    users: int
    antennas: int
    ebn0_db: float


def draw(rng: np.random.Generator, most_pilot: int, most_antennas: int) -> tuple[Scheme, int, int]:
    """A scheme, its users and its antennas. Each order of magnitude is as likely as the next."""

    def between(low: int, high: int) -> int:
        return round(math.exp(rng.uniform(math.log(low), math.log(high))))

    pilot, chips = 8 * between(3, most_pilot // 8), between(1, 16)
    users = max(round(pilot * rng.uniform(0.05, 1.1)), 1)
    bits, code = [(40, 128), (64, 256), (100, 512)][rng.integers(3)]
    index_bits = min(users.bit_length() + int(rng.integers(3, 9)), 16)
    crc_bits = int(rng.choice([12, 16]))
    scheme = Scheme(bits, index_bits, pilot + chips * code // 2, pilot, chips, code, crc_bits)
    return scheme, users, between(1, most_antennas)


def threshold(scheme: Scheme, users: int, antennas: int, seed: int) -> float | None:
    """Of `paper`, to 0.4 dB and on frames of its own. None if it has none."""
    frames = math.ceil(SEARCH_USERS / users)
    setup = Setup(scheme, seed=seed, purpose="search", device="cpu", batch_size=frames)
    runner = Runner(["paper"], setup)

    def meets(level: float) -> bool:
        counts = runner.measure(Point("paper", users, antennas, level), frames)
        return Rates.of(counts).p_e <= TARGET

    levels = (4 - 10 * math.log10(antennas) + step for step in (0, 3, 6, 12, 24))
    low = 1 - 10 * math.log10(antennas)
    for high in levels:
        if meets(high):
            while high - low > 0.4:
                middle = (low + high) / 2
                low, high = (low, middle) if meets(middle) else (middle, high)
            return high
        low = high
    return None


def setting_of(seed: int, number: int, most_pilot: int = 1024, most_antennas: int = 256) -> Setting:
    """Sizes at which `paper` has no threshold are drawn again."""
    rng = np.random.default_rng([seed, number])
    above = rng.uniform(0, 20) * (number % 4 > 0)
    while (level := threshold(*(sizes := draw(rng, most_pilot, most_antennas)), number)) is None:
        pass
    return Setting(*sizes, round(level + above, 2))


def measure(setting: Setting, presets: list[str], seed: int) -> dict[str, list[Counts]]:
    """Of `paper` and the presets on the same frames, which double while one seems to lose."""
    scheme, users, antennas, ebn0_db = setting
    grid = {"subcarriers": 8, "symbols": scheme.channel_uses // 8}
    receivers = [{"name": p, "preset": p, "grid": grid} if p == "tracking" else p for p in presets]
    frames = math.ceil(LEAST_USERS / users)
    setup = Setup(scheme, seed=seed, device="cpu", batch_size=min(frames, MOST_BATCH))
    runner = Runner(["paper", *receivers], setup)
    while True:
        points = {name: Point(name, users, antennas, ebn0_db) for name in runner.recipes}
        counts = {name: runner.measure(point, frames) for name, point in points.items()}
        if max(losses(counts).values()) <= ALLOWED / 2 or frames * users >= MOST_USERS:
            return counts
        frames *= 2


def losses(counts: dict[str, list[Counts]]) -> dict[str, float]:
    """Each preset's P_e less that of `paper`."""
    rates = {name: Rates.of(each).p_e for name, each in counts.items()}
    return {name: rate - rates["paper"] for name, rate in rates.items() if name != "paper"}


def stored() -> dict[int, dict[str, Any]]:
    """The settings measured so far, by number."""
    lines = OUTPUT.read_text().splitlines() if OUTPUT.exists() else []
    return {record["number"]: record for record in map(json.loads, lines)}


def counts_in(record: dict[str, Any]) -> dict[str, list[Counts]]:
    """Each receiver's frames in one stored setting."""
    return {name: [Counts(*row) for row in rows] for name, rows in record["counts"].items()}


def _unclaimed() -> Iterator[int]:
    for number in range(SETTINGS):
        try:
            with exclusively(OUTPUT.with_suffix(f".{number}")):
                yield from {number} - stored().keys()
        except InputError:  # another copy is at work on it
            continue


def main() -> None:
    if any(record["revisions"] != REVISIONS for record in stored().values()):
        raise SystemExit(f"results/{OUTPUT.name} holds frames of its presets from other code")
    torch.set_num_threads(1)
    for number in _unclaimed():
        setting = setting_of(SEED, number)
        presets = ["best", "robust", *["tracking"] * (number % TRACKING_EVERY == 0)]
        counts = measure(setting, presets, SEED * SETTINGS + number)
        sizes = setting._asdict() | {"scheme": asdict(setting.scheme)}
        record = {"number": number, **sizes, "revisions": REVISIONS, "counts": counts}
        with OUTPUT.open("a") as file:
            file.write(json.dumps(record, separators=(",", ":")) + "\n")
        print(number, setting, losses(counts), flush=True)


if __name__ == "__main__":
    main()
