"""How often a blind receiver returns a message that nobody sent: python scripts/inventions.py"""

from torchfasura.experiments import Results, Setup, sweep
from torchfasura.experiments.formatting import table, with_interval
from torchfasura.metrics import rate_interval

PRESETS = ["paper", "paper-no-nopice", "unfolded", "neural", "best", "robust"]
NO_NOISE_DB = 100  # the noise is then below the rounding of complex64
# Users, Eb/N0 and frames. The lowest Eb/N0 is at most 3 dB above any preset's threshold.
GRIDS = {
    "results/inventions/few.jsonl": ([1, 5, 30], [-10.5, 10, NO_NOISE_DB], 70),
    "results/inventions/many.jsonl": ([100, 400], [-10.5, 10, NO_NOISE_DB], 20),
}


def main() -> None:
    for output, (users, levels, frames) in GRIDS.items():
        setup = Setup(blind=True, seed=1, output=output)
        if sweep(PRESETS, users, ebn0_db=levels, frames=frames, setup=setup).interrupted:
            raise SystemExit("Interrupted. The same command resumes.")
    files, rows = [Results.read(output) for output in GRIDS], []
    for name in PRESETS:
        points = [
            (file, point) for file in files for point in file.frames if point.receiver == name
        ]
        counts = [count for file, point in points for count in file.counts(point)]
        spoilt = [count.false_alarms > 0 for count in counts]
        share = with_interval(sum(spoilt) / len(counts), rate_interval(spoilt, 1))
        missed = f"{sum(c.misses for c in counts)} of {sum(c.sent for c in counts)}"
        rows.append((name, len(counts), sum(spoilt), share, missed))
    print(table(("preset", "frames", "with an invention", "share", "messages missed"), rows))


if __name__ == "__main__":
    main()
