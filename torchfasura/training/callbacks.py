"""When a training validates, and what follows a validation."""

import sys
from typing import Any

from lightning import Callback, LightningModule, Trainer

VALIDATED = ("validation/", "baseline/")


class PlateauSteps(Callback):
    """Steps a `ReduceLROnPlateau` once after each validation, however often that is.

    Lightning would step it at each epoch's end, on a metric that may be missing or old.
    """

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        for config in _plateaus(trainer):
            config.frequency = sys.maxsize

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            for config in _plateaus(trainer):
                config.scheduler.step(float(trainer.callback_metrics[config.monitor]))


class FinalValidation(Callback):
    """Validates after a run's last step, so that even a short run has a best checkpoint."""

    def on_train_batch_end(self, trainer: Any, *_: Any) -> None:
        is_last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
        if 0 <= trainer.max_steps <= trainer.global_step or (
            is_last_epoch and trainer.is_last_batch
        ):
            # Lightning validates a run that is told to stop, if this is an epoch for that.
            self.before = trainer.should_stop, trainer.check_val_every_n_epoch
            trainer.should_stop, trainer.check_val_every_n_epoch = True, self.before[1] and 1

    def on_train_end(self, trainer: Any, module: LightningModule) -> None:
        if before := vars(self).pop("before", None):
            trainer.should_stop, trainer.check_val_every_n_epoch = before


def _plateaus(trainer: Trainer) -> list[Any]:
    configs = trainer.lr_scheduler_configs
    return [c for c in configs if c.reduce_on_plateau and str(c.monitor).startswith(VALIDATED)]
