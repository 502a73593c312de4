"""How often a blind receiver returns a message that nobody sent.

python scripts/inventions.py [PRESET ...]
"""

import sys

from torchfasura.experiments import Results, Setup, sweep
from torchfasura.experiments.formatting import table, with_interval
from torchfasura.metrics import Counts, rate_interval

PRESETS = ["paper", "paper-no-nopice", "unfolded", "neural", "best", "robust", "tracking"]
OFFSETS = "torchfasura.channel.Offsets"
NO_NOISE_DB = 100  # the noise is then below the rounding of complex64
# Users, Eb/N0 and frames. The lowest Eb/N0 is at most 3 dB above any preset's threshold.
GRIDS = {
    "few": ([1, 5, 30], [-10.5, 10, NO_NOISE_DB], 70),
    "many": ([100, 400], [-10.5, 10, NO_NOISE_DB], 20),
}


def counts_of(preset: str) -> list[Counts]:
    """Of every frame of both grids."""
    counts = []
    for grid, (users, levels, frames) in GRIDS.items():
        output = f"results/inventions/{preset}-{grid}.jsonl"
        tracks = preset == "tracking"  # it meets offsets, and is too slow for as many frames
        setup = Setup(channel=[OFFSETS] * tracks, blind=True, seed=1, output=output)
        frames //= 3 if tracks else 1
        if sweep([preset], users, ebn0_db=levels, frames=frames, setup=setup).interrupted:
            raise SystemExit("Interrupted. The same command resumes.")
        results = Results.read(output)
        counts += [count for point in results.frames for count in results.counts(point)]
    return counts


def main() -> None:
    rows = []
    for name in sys.argv[1:] or PRESETS:
        counts = counts_of(name)
        spoilt = [count.false_alarms > 0 for count in counts]
        share = with_interval(sum(spoilt) / len(counts), rate_interval(spoilt, 1))
        missed = f"{sum(c.misses for c in counts)} of {sum(c.sent for c in counts)}"
        rows.append((name, len(counts), sum(spoilt), share, missed))
    print(table(("preset", "frames", "with an invention", "share", "messages missed"), rows))


if __name__ == "__main__":
    main()
