"""`cell-free` on other layouts, and its false messages: python -m scripts.cell_free"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torchfasura.channel import CellFree
from torchfasura.experiments import Comparison, Search, Setup, Sweep, compare, sweep

USERS = 100
SCATTERED = np.random.default_rng(0).uniform(0, 550, (40, 2)).round().tolist()
# No training saw these. Each comes with an Eb/N0 at which to begin the search.
LAYOUTS = {
    "100x1": (CellFree(100, 1), -7.0),
    "scattered": (CellFree(SCATTERED, 3), 1.0),
    "16x4": (CellFree(16, 4), -1.5),
    "4x16": (CellFree(4, 16), 2.5),
}
# The scheme, users, Eb/N0 and frames. The lowest Eb/N0 is about 2 dB above the threshold.
FALSE_MESSAGE_RUNS = {
    "few": ("cell-free", [1, 10, 30], [-5.0, 10.0], 15),
    "many": ("cell-free", [100, 400], [-5.0, 10.0], 10),
    "small": ("small", [5, 30], [-3.0, 10.0], 125),
}


def run_experiments() -> Iterator[Comparison | Sweep]:
    """Yield each layout's thresholds, and then blind runs on the default layout."""
    for name, (site, start_db) in LAYOUTS.items():
        point_size = {"antennas_per_point": site.antennas_per_point}
        receivers: list[Any] = ["paper", {"name": "cell-free", "preset": "cell-free"} | point_size]
        search = Search(
            precision_db=0.5, start_db=start_db, highest_db=20, least_frames=8, most_frames=8
        )
        yield compare(receivers, USERS, start_db, 8, search=search, setup=_setup(name, site))
    for name, (scheme, users, ebn0_db, frames) in FALSE_MESSAGE_RUNS.items():
        setup = _setup(f"false-messages-{name}", CellFree(), scheme, blind=True)
        yield sweep("cell-free", users, ebn0_db=ebn0_db, frames=frames, setup=setup)


def _setup(name: str, site: CellFree, scheme: str = "cell-free", blind: bool = False) -> Setup:
    """Return the setup that measures on `site`, and writes to results/cell-free/<name>.jsonl."""
    output = f"results/cell-free/{name}.jsonl"
    return Setup(scheme, channel=[site], blind=blind, seed=1, output=output)


def main() -> None:
    for result in run_experiments():
        print(result)
        if result.interrupted:
            raise SystemExit("Interrupted. The same command resumes.")


if __name__ == "__main__":
    main()
