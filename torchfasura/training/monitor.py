"""What TensorBoard shows of a training, beyond its losses and error rates."""

from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure

from torchfasura.experiments.diagnosis import Call
from torchfasura.metrics import Truth
from torchfasura.scheme import symbols_of
from torchfasura.stages import Candidates, Refined, Round
from torchfasura.training.data import Sample

MOST_LAYERS = 16  # a vector no longer than this is shown entry by entry
METRIC = "validation/p_e"


class Monitor(Callback):
    """Logs first-round recall and NMSE by layer, learned numbers, figures and hyperparameters."""

    announced = False

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        # TensorBoard wants a value of the metric that it is to show beside the hyperparameters.
        if isinstance(trainer.logger, TensorBoardLogger) and not self.announced:
            shown = {key: _shown(value) for key, value in module.hparams.items() if key[0] != "_"}
            metrics = {METRIC: float(trainer.callback_metrics[METRIC])}
            trainer.logger.log_hyperparams(shown, metrics, _step(trainer))
            self.announced = True

    def on_validation_batch_end(
        self, trainer: Trainer, module: LightningModule, calls: Any, sample: Sample, *rest: int
    ) -> None:
        first: dict[str, Call] = {c.slot: c for c in calls if c.arguments[0].number == 1}
        round, truth = first["detector"].arguments[0], Truth.of([sample.frame])
        candidates, refined = first["detector"].output, first["refiner"].output
        values = {"validation/detector_recall": truth.recall(round, candidates)}
        for number, layer in enumerate(refined.layers or [refined], 1):
            matched = truth.aligned_with(round, layer.candidates)
            values[f"channel_nmse/layer_{number}"] = matched.channel_error(layer.channels.means)
        module.log_dict(values, batch_size=1, sync_dist=True)
        if sample.number == 0 and isinstance(trainer.logger, TensorBoardLogger):
            add, step = trainer.logger.experiment.add_figure, _step(trainer)
            add("figures/scores", _scores(round, candidates.shortlist or candidates, truth), step)
            add("figures/constellation", _constellation(round, refined, truth), step)

    def on_validation_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        for name, values in module.get_submodule("stage").named_parameters():
            if values.ndim <= 1 and values.numel() <= MOST_LAYERS and not name.endswith(".bias"):
                for number, value in enumerate(values.detach().flatten(), 1):
                    module.log(f"parameters/{name}/layer_{number}", value, sync_dist=True)


def _step(trainer: Trainer) -> int:
    """Lightning logs by frame, while `global_step` counts the optimiser's steps."""
    return max(trainer.fit_loop.epoch_loop.total_batch_idx, 0)


def _shown(value: Any) -> Any:
    return value if isinstance(value, int | float | str) else str(value)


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
