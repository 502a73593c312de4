"""A scorecard's figures, and its tables."""

from dataclasses import asdict, dataclass, field
from typing import Any

from torchfasura.experiments.comparison import Difference
from torchfasura.experiments.formatting import Table, flat, with_interval
from torchfasura.experiments.running.costs import HEADER, Cost
from torchfasura.experiments.scorecards.scenarios import Scenario
from torchfasura.experiments.simulation import Simulation
from torchfasura.experiments.thresholds import Threshold

YARDSTICKS = "paper", "best"


@dataclass(frozen=True)
class Score:
    """One receiver in one scenario: its figures, or else the reason that it has none."""

    scenario: Scenario
    receiver: str
    reason: str | None = None
    simulation: Simulation | None = None
    cost: Cost | None = None
    threshold: Threshold | None = None
    p_e_differences: dict[str, Difference] = field(default_factory=dict)
    """From `paper`, and from the scenario's `best` preset, under those two keys."""
    db_differences: dict[str, Difference] = field(default_factory=dict)
    """The same for the threshold."""
    remark: str = ""
    """What sets it apart: its own transmitter, being made for another, or being blind."""

    def as_dict(self) -> dict[str, Any]:
        """Plain values, for JSON."""
        values = {"scenario": self.scenario.name, "receiver": self.receiver, "reason": self.reason}
        if self.simulation is None:
            return values
        differences = {
            f"{unit}_from_{name}": each._asdict() | {"verdict": each.verdict}
            for unit, found in (("p_e", self.p_e_differences), ("db", self.db_differences))
            for name, each in found.items()
        }
        others = {"threshold": self.threshold and asdict(self.threshold), "remark": self.remark}
        cost = {"cost": self.cost and self.cost.as_dict()}
        return values | self.simulation.as_dict() | differences | others | cost

    @property
    def label(self) -> str:
        """The receiver's name, with any remark."""
        return f"{self.receiver} ({self.remark})" if self.remark else self.receiver


@dataclass(frozen=True)
class Scorecard:
    """The scores, scenario by scenario."""

    scores: list[Score]
    version: int | None
    """Of the scenarios, or None if some are the user's own."""
    interrupted: bool = False

    @property
    def title(self) -> str:
        """Which card this is."""
        return f"Scorecard {self.version}" if self.version else "Scorecard with own scenarios"

    def as_dict(self) -> dict[str, Any]:
        """Plain values, for JSON."""
        scores = [score.as_dict() for score in self.scores]
        return {"version": self.version, "scores": scores, "interrupted": self.interrupted}

    def rows(self) -> list[dict[str, Any]]:
        """For `pandas.DataFrame`: a row for each receiver in each scenario."""
        given = ({k: v for k, v in s.as_dict().items() if v is not None} for s in self.scores)
        return [{"version": self.version} | flat(values) for values in given]

    def tables(self) -> list[Table]:
        """The error rates, any thresholds, and the costs."""
        rates, levels, costs = (list[tuple[object, ...]]() for _ in range(3))
        # With our presets alone, nothing is set against the best one.
        shown = YARDSTICKS[: 1 + any("best" in score.p_e_differences for score in self.scores)]
        for score in self.scores:
            place, run = score.scenario, score.simulation
            who = place.name, score.label
            if run is None:
                rates.append((*who, f"cannot run: {score.reason}"))
                continue
            p_e = with_interval(run.rates.p_e, run.rates.p_e_interval, ".3f")
            changes = _differences(score.p_e_differences, shown, "+.3f")
            rates.append((*who, f"{place.ebn0_db:g}", run.rates.frames, p_e, *changes))
            if (found := score.threshold) is not None:
                gains = _differences(score.db_differences, shown, "+.2f")
                levels.append((*who, found.frames, found, *gains))
            if score.cost is not None:
                costs.append((*who, *score.cost.cells(run.seconds_per_frame)))
        first = "scenario", "receiver"
        against = ("difference from paper", "from the best preset")[: len(shown)]
        paired = "with paired differences and 95% intervals"
        tables = [
            Table((*first, "Eb/N0", "frames", "P_e", *against), rates, f"P_e, {paired}"),
            Table((*first, "frames", "dB", *against), levels, f"Eb/N0 for P_e = 0.05, {paired}"),
            Table((*first, *HEADER), costs, "cost"),
        ]
        return [t._replace(caption=f"{self.title}: {t.caption}") for t in tables if t.rows]

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.tables()))


def _differences(found: dict[str, Difference], names: tuple[str, ...], form: str) -> list[str]:
    return [with_interval(*found[name], form) if name in found else "" for name in names]
