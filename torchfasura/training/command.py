"""The LightningCLI behind the training scripts."""

import json
import os
import sys
import warnings
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from jsonargparse import ArgumentError
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from torchfasura.core.checks import resolve_device
from torchfasura.core.errors import InputError
from torchfasura.experiments.running.workers import (
    check_gpus_for_training,
    close_group_at_exit,
    cluster_plugins,
    launched,
)
from torchfasura.serialization.checkpoints import read_checkpoint
from torchfasura.serialization.config import read_config
from torchfasura.training.configured import ConfiguredTraining
from torchfasura.training.data import SimulatedFrames
from torchfasura.training.monitor import METRIC
from torchfasura.training.one_stage import StageTraining
from torchfasura.training.saved import SavedFrames


class _SafeCheckpoints(TorchCheckpointIO):
    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(path)


class _Command(LightningCLI):
    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        return {name: LightningCLI.subcommands()[name] for name in ("fit", "validate", "test")}

    def add_arguments_to_parser(self, parser: Any) -> None:
        # Our options come first in the help, before the hundreds of lines of the Trainer's.
        parser.usage = (
            "%(prog)s --config FILE [--model.NAME VALUE] [--data.NAME VALUE] [--trainer.NAME VALUE]"
        )
        parser._action_groups.sort(key=lambda group: group is parser.groups["trainer"])

    def _parse_ckpt_path(self) -> None:
        """The config says what to build. Lightning would take it from the checkpoint, unchecked."""

    def before_fit(self) -> None:
        self.trainer.strategy.checkpoint_io = _SafeCheckpoints()

    before_validate = before_test = before_fit

    def after_fit(self) -> None:
        best = getattr(self.trainer.checkpoint_callback, "best_model_path", "")
        folder = self.trainer.log_dir  # a broadcast, in which every rank must take part
        if self.trainer.is_global_zero and best:
            print(f"Best checkpoint: {best}\nWatch it: tensorboard --logdir {folder}")


def run(
    training: type[StageTraining | ConfiguredTraining], arguments: Sequence[str] | None = None
) -> LightningCLI:
    """Run `fit`, `validate` or `test`. A fit writes best.ckpt and last.ckpt in a new folder."""
    if os.getcwd() not in sys.path:  # for a loss or a callback of the user's
        sys.path.append(os.getcwd())
    words = _with_configs_read(sys.argv[1:] if arguments is None else arguments)
    defaults = {
        "accelerator": resolve_device(None).type,
        "devices": 1 if launched() == 1 else "auto",
        "default_root_dir": str(Path("runs") / training.slot),
        "max_epochs": None if _gives(words, "trainer", "max_steps") else 4,
        "num_sanity_val_steps": 0,
        "log_every_n_steps": 1,
        "enable_model_summary": False,
        "logger": None,
        "callbacks": [
            ModelCheckpoint(filename="best", monitor=METRIC, save_on_train_epoch_end=True),
            ModelCheckpoint(filename="last", save_on_train_epoch_end=True),
        ],
    }
    if not _gives(words, "trainer", "accelerator"):
        check_gpus_for_training()
    if plugins := cluster_plugins():
        defaults["plugins"] = plugins
    close_group_at_exit()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "LightningCLI's args parameter")
        warnings.filterwarnings("ignore", ".*does not have many workers", PossibleUserWarning)
        warnings.filterwarnings("ignore", ".*configure_optimizers` will be overridden")
        warnings.filterwarnings("ignore", ".*LeafSpec", FutureWarning)
        warnings.filterwarnings(
            "ignore", "(?s).*(Jsonargparse|deprecated in v4)"
        )  # Lightning's calls
        try:
            return _Command(
                training,
                SavedFrames if _gives(words, "data", "path") else SimulatedFrames,
                trainer_defaults=defaults,
                seed_everything_default=0,
                auto_configure_optimizers=issubclass(training, ConfiguredTraining),
                load_from_checkpoint_support=False,
                parser_kwargs={"exit_on_error": False},
                args=words,
            )
        except (ArgumentError, ValueError) as error:
            raise InputError(" ".join(str(error).split())) from None


def _gives(words: Sequence[str], section: str, key: str) -> bool:
    """Whether a flag, or a config among the words, sets this key to something."""
    configs = [json.loads(word) for flag, word in pairwise(words) if flag in ("--config", "-c")]
    values = [c[section].get(key) for c in configs if isinstance(c.get(section), dict)]
    flagged = any(word.partition("=")[0] == f"--{section}.{key}" for word in words)
    return flagged or any(value not in (None, -1) for value in values)


def _with_configs_read(arguments: Sequence[str]) -> list[str]:
    """Put each config file's content in place of its name, so that it is read like our others."""
    words: list[str] = []
    for word in arguments:
        flag, equals, value = word.partition("=")
        for part in [flag, value] if equals and flag == "--config" else [word]:
            named = words[-1:] in (["--config"], ["-c"])
            words.append(json.dumps(read_config(part), default=str) if named else part)
    return words
