"""What TensorBoard shows of a training, beyond its losses."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from torchfasura.metrics import Counts, Rates, Truth, count_errors
from torchfasura.receiver import Call
from torchfasura.reports.curves import Curve, Dot
from torchfasura.reports.plots import draw
from torchfasura.scheme import symbols_of
from torchfasura.stages import Candidates, Refined, Round
from torchfasura.training.batches import Batch
from torchfasura.training.data import SimulatedFrames
from torchfasura.training.loading import Batches, FrameSource
from torchfasura.training.objective import evaluate
from torchfasura.training.summaries import learned_numbers

METRIC = "validation/p_e"
HEADLINE = "0_error_rate"  # TensorBoard sorts its sections by name
CURVES = {"validation": "trained", "baseline": "baseline"}


class Monitor(Callback):
    """Logs P_e beside the baseline's, recall and NMSE by layer, learned numbers, and figures.

    Args:
        curve_db: Where to measure P_e at the end of a run on simulated frames, in dB from the
            middle of the first validation condition. Empty for nowhere.
    """

    def __init__(self, curve_db: tuple[float, ...] = (-1.5, -0.75, 0.0, 0.75, 1.5)) -> None:
        self.curve_db, self.announced = curve_db, False

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        data = getattr(trainer, "datamodule", None)
        if _shows(trainer) and trainer.global_step == 0 and isinstance(data, FrameSource):
            _compare(trainer, {name: _rates(module, name, data).p_e for name in CURVES})

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        p_e = {name: float(trainer.callback_metrics[f"{name}/p_e"]) for name in CURVES}
        if _shows(trainer):
            _compare(trainer, p_e)
        # TensorBoard wants a value of the metric that it is to show beside the hyperparameters.
        self._announce(trainer, module, p_e["validation"])

    def on_validation_batch_end(
        self, trainer: Trainer, module: LightningModule, calls: Any, sample: Batch, *rest: int
    ) -> None:
        first: dict[str, Call] = {c.slot: c for c in calls if c.round.number == 1}
        truth = sample.truth.seen_in(round := first["detector"].round)
        candidates, refined = first["detector"].output, first["refiner"].output
        values = {"validation/detector_recall": truth.recall(round, candidates)}
        layers = refined.layers or [refined] if truth.channels.shape[-1] else []
        for number, layer in enumerate(layers, 1):
            matched = truth.aligned_with(round, layer.candidates)
            values[f"channel_nmse/layer_{number}"] = matched.channel_error(layer.channels.means)
        module.log_dict(values, batch_size=len(sample.received), sync_dist=True)
        if sample.number == 0 and _shows(trainer) and not trainer.sanity_checking:
            add, step = _writer(trainer).add_figure, _step(trainer)
            add("figures/scores", _scores(round, candidates.shortlist or candidates, truth), step)
            add("figures/constellation", _constellation(round, refined, truth), step)

    def on_validation_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        for parts in module.children():
            for name, value in learned_numbers(parts):
                module.log(f"parameters/{name}", value, sync_dist=True)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._announce(trainer, module, math.nan)  # if it never validated
        data = getattr(trainer, "datamodule", None)
        if not (_shows(trainer) and self.curve_db and isinstance(data, SimulatedFrames)):
            return
        middle: Any = data.validation[0].middle()
        curves = {name: Curve(label, []) for name, label in CURVES.items()}
        for level in (middle.ebn0_db + step for step in self.curve_db):
            for name, curve in curves.items():
                rates = _rates(module, name, data, [replace(middle, ebn0_db=level)])
                curve.dots.append(Dot(level, rates.p_e, *rates.p_e_interval, rates.frames))
        figure = draw([*curves.values()], "errors")
        figure.suptitle(f"K={middle.users}, M={middle.antennas}, {rates.frames} frames", size=8)
        figure.set_size_inches(4.2, 2.6)  # about the size at which TensorBoard shows it
        _writer(trainer).add_figure(f"{HEADLINE}/p_e_against_ebn0", figure, trainer.global_step)

    def _announce(self, trainer: Trainer, module: Any, p_e: float) -> None:
        """Write the hyperparameters, once."""
        given = {**module.hparams, **module.arguments_of_parts()}
        shown = {key: _shown(value) for key, value in given.items() if key[0] != "_"}
        for logger in () if self.announced else trainer.loggers:
            extra = ({METRIC: p_e}, _step(trainer)) if isinstance(logger, TensorBoardLogger) else ()
            logger.log_hyperparams(shown, *extra)
            logger.save()
        self.announced = True


def _shows(trainer: Trainer) -> bool:
    return isinstance(trainer.logger, TensorBoardLogger) and trainer.is_global_zero


def _writer(trainer: Any) -> Any:
    return trainer.logger.experiment


def _compare(trainer: Trainer, p_e: dict[str, float]) -> None:
    """One tag in two runs is drawn as two lines on one chart."""
    tag, step = f"{HEADLINE}/p_e", trainer.global_step
    _writer(trainer).add_scalar(tag, p_e["validation"], step)
    with SummaryWriter(str(Path(_writer(trainer).log_dir) / "baseline")) as baseline:
        baseline.add_scalar(tag, p_e["baseline"], step)


def _rates(module: Any, name: str, data: FrameSource, *conditions: Any) -> Rates:
    counts, frames = list[Counts](), data.held_out_frames(module.sender(name), *conditions)
    for batch in (batch.to(module.device) for batch in Batches(frames, data.batch_size)):
        decoded, truth = evaluate(module.placed(name), batch), batch.truth
        rows = count_errors(decoded.messages, decoded.valid, truth.messages, truth.present)
        counts += [Counts(*row) for row in rows.tolist()]
    return Rates.of(counts)


def _step(trainer: Trainer) -> int:
    """The step at which Lightning logs, which counts batches and not the optimiser's steps."""
    return max(trainer.fit_loop.epoch_loop.total_batch_idx // trainer.accumulate_grad_batches, 0)


def _shown(value: Any) -> Any:
    return value if type(value) in (int, float, str) else str(value)


def _scores(round: Round, candidates: Candidates, truth: Truth) -> Figure:
    active = truth.matches(round, candidates).any(-1)
    groups = [candidates.scores[candidates.valid & mask].cpu() for mask in (active, ~active)]
    figure = Figure((4.5, 3), layout="constrained")
    axes = figure.subplots()
    axes.hist(groups, 40, histtype="step", log=True, label=["users", "false candidates"])
    axes.set(xlabel="detector score", ylabel="candidates")
    axes.legend()
    return figure


def _constellation(round: Round, refined: Refined, truth: Truth) -> Figure:
    matched = truth.aligned_with(round, refined.candidates)
    soft = symbols_of(refined.llrs[matched.alone] / 2).flatten()[:3000].cpu()
    sent = matched.symbols[matched.alone].flatten()[:3000].cpu()
    figure = Figure((3.5, 3.5), layout="constrained")
    axes = figure.subplots()
    axes.scatter(soft.real, soft.imag, s=3, c=torch.angle(sent), cmap="viridis")
    axes.set(title="symbol estimates, coloured as sent", aspect="equal")
    return figure
