"""Where `tracking` breaks, by speed, delay spread and offsets: python scripts/tracking_limits.py"""

from torchfasura.channel import Effect, Multipath, Offsets
from torchfasura.experiments import Setup, simulate
from torchfasura.experiments.formatting import format_table, format_with_interval

USERS = 100
EBN0_DB = -12.0
FRAMES = 5
HERTZ_PER_KMH = 3.5e9 / 3e8 / 3.6
CASES: dict[str, list[Effect]] = {
    **{f"{kmh} km/h": [Offsets(), Multipath(0.0, kmh * HERTZ_PER_KMH)] for kmh in (5, 10, 20)},
    **{f"{ns} ns": [Offsets(), Multipath(ns * 1e-9, 0.0)] for ns in (100, 200, 400)},
    **{f"{cycles} cycles": [Offsets(cycles * 2.08e-6, cycles * 140)] for cycles in (0.6, 0.8, 1.0)},
}


def main() -> None:
    rows = []
    for name, effects in CASES.items():
        output = f"results/tracking/limits/{name.replace(' ', '-').replace('/', '')}.jsonl"
        run = simulate(
            "tracking", USERS, EBN0_DB, FRAMES, setup=Setup(channel=effects, seed=1, output=output)
        )
        if run.interrupted:
            raise SystemExit("Interrupted. The same command resumes.")
        rows.append((name, format_with_interval(run.rates.p_e, run.rates.p_e_interval)))
    print(format_table(("channel", "P_e"), rows))


if __name__ == "__main__":
    main()
