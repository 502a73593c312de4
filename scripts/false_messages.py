"""How often a blind receiver returns a false message, which is one that nobody sent.

python scripts/false_messages.py [PRESET ...]
"""

import sys
from itertools import product

from torchfasura.experiments import Setup, sweep

PRESETS = ["paper", "paper-no-nopice", "unfolded", "neural", "best", "robust", "tracking"]
OFFSETS = "torchfasura.channel.Offsets"
NO_NOISE_DB = 100  # An Eb/N0 at which the noise is below the rounding of complex64.
# Users, Eb/N0 and frames. The lowest Eb/N0 is at most 3 dB above any preset's threshold.
GRIDS = {
    "few": ([1, 5, 30], [-10.5, 10, NO_NOISE_DB], 70),
    "many": ([100, 400], [-10.5, 10, NO_NOISE_DB], 20),
}


def main() -> None:
    """Run the presets named on the command line, or all of them, blind on both grids."""
    for preset, (grid, (users, ebn0_db, frames)) in product(sys.argv[1:] or PRESETS, GRIDS.items()):
        # The preset `tracking` is measured with offsets, and is too slow for as many frames.
        is_tracking = preset == "tracking"
        output = f"results/false-messages/{preset}-{grid}.jsonl"
        setup = Setup(channel=[OFFSETS] if is_tracking else [], blind=True, seed=1, output=output)
        result = sweep(
            preset, users, ebn0_db=ebn0_db, frames=frames // (3 if is_tracking else 1), setup=setup
        )
        print(result)
        if result.interrupted:
            raise SystemExit("Interrupted. The same command resumes.")


if __name__ == "__main__":
    main()
