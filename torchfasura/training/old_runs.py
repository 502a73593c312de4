"""Resuming a one-stage run of checkpoint version 1, which stepped its optimiser by hand."""

from typing import Any

from torchfasura.serialization.checkpoints import STAGES_PREFIX
from torchfasura.serialization.old_checkpoints import VERSION_1_PREFIX


def upgrade_one_stage_run(checkpoint: dict[str, Any], slot: str) -> None:
    """Rewrite a version 1 checkpoint in place, so that Lightning can resume its run.

    The weights get today's keys, and the counts of steps move to where automatic optimisation and
    the scheduler keep them. A checkpoint of any other version is left alone.
    """
    if checkpoint.get("torchfasura", {}).get("version") != 1:
        return
    checkpoint["state_dict"] = {
        key.replace(VERSION_1_PREFIX, f"{STAGES_PREFIX}{slot}.", 1): values
        for key, values in checkpoint["state_dict"].items()
    }
    loop = checkpoint.get("loops", {}).get("fit_loop")
    if loop is None:
        return
    steps = loop["epoch_loop.manual_optimization.optim_step_progress"]
    loop["epoch_loop.automatic_optimization.optim_progress"]["optimizer"]["step"] = steps
    batches = loop["epoch_loop.batch_progress"]["total"]["processed"]
    checkpoint["lr_schedulers"] = [{"last_epoch": batches, "lr_lambdas": [None]}]
