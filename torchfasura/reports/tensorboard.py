"""Any experiment's result in TensorBoard."""

from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

from torchfasura.experiments.comparison import Comparison
from torchfasura.experiments.diagnostics.diagnosis import Diagnosis
from torchfasura.experiments.scorecards.cards import Scorecard
from torchfasura.experiments.simulation import Simulation
from torchfasura.experiments.sweeps import Sweep
from torchfasura.reports.card_picture import draw_card
from torchfasura.reports.curves import as_sweep, curves_of
from torchfasura.reports.plots import draw


def log_result(
    result: Simulation | Sweep | Comparison | Diagnosis | Scorecard, folder: str | Path
) -> None:
    """Write its table, numbers and figures. Steps are rounds, users, or hundredths of a dB."""
    with SummaryWriter(str(folder)) as writer:
        # Indented, so that Markdown leaves it as it is.
        writer.add_text("result", "\n".join(f"    {line}" for line in str(result).splitlines()))
        if isinstance(result, Scorecard):
            writer.add_figure("scorecard", draw_card(result))
            return
        if isinstance(result, Diagnosis):
            for row in result.rounds:
                for name in row.keys() - {"round"}:
                    writer.add_scalar(f"by_round/{name}", row[name], int(row["round"]))
            return
        sweep = as_sweep(result)
        for run in sweep.points:
            name, users, antennas, ebn0_db = run.point
            for rate in ("p_md", "p_fa", "p_e"):
                tag = f"{rate}/{name} K={users} M={antennas}"
                writer.add_scalar(tag, getattr(run.rates, rate), round(100 * ebn0_db))
        found = {line: t.ebn0_db for line, t in sweep.thresholds.items() if t.ebn0_db is not None}
        for (name, users, antennas), level in found.items():
            writer.add_scalar(f"required_ebn0_db/{name} M={antennas}", level, users)
        for kind, shown in (("errors", sweep.points), ("thresholds", found)):
            if shown:
                writer.add_figure(kind, draw(curves_of([sweep], kind), kind))
