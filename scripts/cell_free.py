"""The preset `cell-free` on other layouts, and its inventions: python -m scripts.cell_free"""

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
INVENTIONS = {
    "few": ("cell-free", [1, 10, 30], [-5.0, 10.0], 15),
    "many": ("cell-free", [100, 400], [-5.0, 10.0], 10),
    "small": ("small", [5, 30], [-3.0, 10.0], 125),
}


def experiments() -> Iterator[Comparison | Sweep]:
    """Each layout's thresholds, and then blind frames on the default one."""
    for name, (site, level) in LAYOUTS.items():
        told = {"antennas_per_point": site.antennas_per_point}
        receivers: list[Any] = ["paper", {"name": "cell-free", "preset": "cell-free"} | told]
        search = Search(
            precision_db=0.5, start_db=level, highest_db=20, least_frames=8, most_frames=8
        )
        yield compare(receivers, USERS, level, 8, search=search, setup=_setup(name, site))
    for name, (scheme, users, levels, frames) in INVENTIONS.items():
        setup = _setup(f"inventions-{name}", CellFree(), scheme, blind=True)
        yield sweep("cell-free", users, ebn0_db=levels, frames=frames, setup=setup)


def _setup(name: str, site: CellFree, scheme: str = "cell-free", blind: bool = False) -> Setup:
    output = f"results/cell-free/{name}.jsonl"
    return Setup(scheme, channel=[site], blind=blind, seed=1, output=output)


def main() -> None:
    for result in experiments():
        print(result)
        if result.interrupted:
            raise SystemExit("Interrupted. The same command resumes.")


if __name__ == "__main__":
    main()
