"""Resuming a one-stage run of checkpoint version 1, which stepped its optimiser by hand."""

from typing import Any

from torchfasura.serialization.checkpoints import STAGES_PREFIX
from torchfasura.serialization.old_checkpoints import PREFIX


def upgrade_one_stage_run(checkpoint: dict[str, Any], slot: str) -> None:
    """Change a Lightning checkpoint in place, if it is such a run's."""
    if checkpoint.get("torchfasura", {}).get("version") != 1:
        return
    checkpoint["state_dict"] = {
        key.replace(PREFIX, f"{STAGES_PREFIX}{slot}.", 1): values
        for key, values in checkpoint["state_dict"].items()
    }
    if (loop := checkpoint.get("loops", {}).get("fit_loop")) is None:
        return
    steps = loop["epoch_loop.manual_optimization.optim_step_progress"]
    loop["epoch_loop.automatic_optimization.optim_progress"]["optimizer"]["step"] = steps
    batches = loop["epoch_loop.batch_progress"]["total"]["processed"]
    checkpoint["lr_schedulers"] = [{"last_epoch": batches, "lr_lambdas": [None]}]
