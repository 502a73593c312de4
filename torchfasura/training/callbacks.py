"""Callbacks that every training gets: a final validation, and steps of a plateau scheduler."""

import sys
from typing import Any

from lightning import Callback, LightningModule, Trainer

VALIDATION_PREFIXES = ("validation/", "baseline/")
"""The beginnings of the names of the metrics that a validation logs."""


class PlateauSteps(Callback):
    """Steps a `ReduceLROnPlateau` once after each validation, however often that is.

    Lightning would step it at each epoch's end, on a metric that may be missing or old.
    """

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        """Keep Lightning from stepping the plateau schedulers itself."""
        for config in _plateau_scheduler_configs(trainer):
            config.frequency = sys.maxsize

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        """Step each plateau scheduler with the new value of the metric that it monitors."""
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            for config in _plateau_scheduler_configs(trainer):
                config.scheduler.step(float(trainer.callback_metrics[config.monitor]))


class FinalValidation(Callback):
    """Validates after a run's last step, so that even a short run has a best checkpoint."""

    def on_train_batch_end(self, trainer: Any, *_: Any) -> None:
        """After the run's last batch, set the trainer's flags so that it validates."""
        is_last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
        reached_max_steps = 0 <= trainer.max_steps <= trainer.global_step
        if reached_max_steps or (is_last_epoch and trainer.is_last_batch):
            self.saved_flags = trainer.should_stop, trainer.check_val_every_n_epoch
            # Lightning validates a run that is told to stop, if a validation is due in this epoch.
            trainer.should_stop = True
            if trainer.check_val_every_n_epoch:
                trainer.check_val_every_n_epoch = 1

    def on_train_end(self, trainer: Any, module: LightningModule) -> None:
        """Restore the trainer's flags, if they were changed for the final validation."""
        saved_flags = vars(self).pop("saved_flags", None)
        if saved_flags:
            trainer.should_stop, trainer.check_val_every_n_epoch = saved_flags


def _plateau_scheduler_configs(trainer: Trainer) -> list[Any]:
    """Return Lightning's config of each `ReduceLROnPlateau` that monitors a validation metric."""
    return [
        config
        for config in trainer.lr_scheduler_configs
        if config.reduce_on_plateau and str(config.monitor).startswith(VALIDATION_PREFIXES)
    ]
