"""How often a blind receiver returns a message that nobody sent.

python scripts/inventions.py [PRESET ...]
"""

import sys
from itertools import product

from torchfasura.experiments import Setup, sweep

PRESETS = ["paper", "paper-no-nopice", "unfolded", "neural", "best", "robust", "tracking"]
OFFSETS = "torchfasura.channel.Offsets"
NO_NOISE_DB = 100  # the noise is then below the rounding of complex64
# Users, Eb/N0 and frames. The lowest Eb/N0 is at most 3 dB above any preset's threshold.
GRIDS = {
    "few": ([1, 5, 30], [-10.5, 10, NO_NOISE_DB], 70),
    "many": ([100, 400], [-10.5, 10, NO_NOISE_DB], 20),
}


def main() -> None:
    for preset, (grid, (users, levels, frames)) in product(sys.argv[1:] or PRESETS, GRIDS.items()):
        tracks = preset == "tracking"  # it meets offsets, and is too slow for as many frames
        output = f"results/inventions/{preset}-{grid}.jsonl"
        setup = Setup(channel=[OFFSETS] * tracks, blind=True, seed=1, output=output)
        result = sweep(
            preset, users, ebn0_db=levels, frames=frames // (3 if tracks else 1), setup=setup
        )
        print(result)
        if result.interrupted:
            raise SystemExit("Interrupted. The same command resumes.")


if __name__ == "__main__":
    main()
