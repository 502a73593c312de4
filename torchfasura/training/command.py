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
    process_count,
)
from torchfasura.serialization.checkpoints import read_checkpoint
from torchfasura.serialization.config import read_config
from torchfasura.training.configured import ConfiguredTraining
from torchfasura.training.data import SimulatedFrames
from torchfasura.training.monitor import MAIN_METRIC
from torchfasura.training.one_stage import StageTraining
from torchfasura.training.saved import SavedFrames


class _SafeCheckpointIO(TorchCheckpointIO):
    """Makes Lightning read checkpoints by `read_checkpoint`, which unpickles no objects."""

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(path)


class _TrainingCli(LightningCLI):
    """A LightningCLI that loads checkpoints safely, and lists our options first in its help."""

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        """Offer Lightning's `fit`, `validate` and `test`, and not `predict`."""
        return {name: LightningCLI.subcommands()[name] for name in ("fit", "validate", "test")}

    def add_arguments_to_parser(self, parser: Any) -> None:
        """Shorten the usage line, and move the Trainer's many options to the end of the help."""
        parser.usage = (
            "%(prog)s --config FILE [--model.NAME VALUE] [--data.NAME VALUE] [--trainer.NAME VALUE]"
        )
        parser._action_groups.sort(key=lambda group: group is parser.groups["trainer"])

    def _parse_ckpt_path(self) -> None:
        """Do nothing, so that the config alone says what to build.

        Lightning's own method would take arguments from the checkpoint, unchecked.
        """

    def before_fit(self) -> None:
        """Make the trainer read checkpoints without unpickling objects."""
        self.trainer.strategy.checkpoint_io = _SafeCheckpointIO()

    before_validate = before_test = before_fit

    def after_fit(self) -> None:
        """Print the path of the best checkpoint, and the command that starts TensorBoard."""
        best = getattr(self.trainer.checkpoint_callback, "best_model_path", "")
        # Reading `log_dir` is a broadcast, in which every rank must take part.
        folder = self.trainer.log_dir
        if self.trainer.is_global_zero and best:
            print(f"Best checkpoint: {best}\nWatch it: tensorboard --logdir {folder}")


def run(
    training: type[StageTraining | ConfiguredTraining], arguments: Sequence[str] | None = None
) -> LightningCLI:
    """Run a training's command line: `fit`, `validate` or `test`, and then its options.

    A fit writes best.ckpt and last.ckpt in a new folder. The frames are simulated, unless
    `--data.path` names a file.

    Args:
        training: The class to build from the options `--model.NAME`.
        arguments: The words of the command line. By default those in `sys.argv`.

    Returns:
        The finished LightningCLI, which has the `trainer` and the `model`.
    """
    # The config may name a loss or a callback from a file in the working directory.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    words = _inline_config_files(sys.argv[1:] if arguments is None else arguments)
    defaults = {
        "accelerator": resolve_device(None).type,
        "devices": 1 if process_count() == 1 else "auto",
        "default_root_dir": str(Path("runs") / training.slot),
        "max_epochs": None if _is_option_set(words, "trainer", "max_steps") else 4,
        "num_sanity_val_steps": 0,
        "log_every_n_steps": 1,
        "enable_model_summary": False,
        "logger": None,
        "callbacks": [
            ModelCheckpoint(filename="best", monitor=MAIN_METRIC, save_on_train_epoch_end=True),
            ModelCheckpoint(filename="last", save_on_train_epoch_end=True),
        ],
    }
    if not _is_option_set(words, "trainer", "accelerator"):
        check_gpus_for_training()
    plugins = cluster_plugins()
    if plugins:
        defaults["plugins"] = plugins
    close_group_at_exit()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "LightningCLI's args parameter")
        warnings.filterwarnings("ignore", ".*does not have many workers", PossibleUserWarning)
        warnings.filterwarnings("ignore", ".*configure_optimizers` will be overridden")
        warnings.filterwarnings("ignore", ".*LeafSpec", FutureWarning)
        # Lightning calls jsonargparse in ways that are deprecated.
        warnings.filterwarnings("ignore", "(?s).*(Jsonargparse|deprecated in v4)")
        try:
            return _TrainingCli(
                training,
                SavedFrames if _is_option_set(words, "data", "path") else SimulatedFrames,
                trainer_defaults=defaults,
                seed_everything_default=0,
                auto_configure_optimizers=issubclass(training, ConfiguredTraining),
                load_from_checkpoint_support=False,
                parser_kwargs={"exit_on_error": False},
                args=words,
            )
        except (ArgumentError, ValueError) as error:
            raise InputError(" ".join(str(error).split())) from None


def _is_option_set(words: Sequence[str], section: str, key: str) -> bool:
    """Whether a command line sets `section.key`, by a flag or in a config.

    The configs in `words` must be inlined already. In a config, null and −1 count as not set.
    """
    configs = [json.loads(word) for flag, word in pairwise(words) if flag in ("--config", "-c")]
    values = [
        config[section].get(key) for config in configs if isinstance(config.get(section), dict)
    ]
    has_flag = any(word.partition("=")[0] == f"--{section}.{key}" for word in words)
    return has_flag or any(value not in (None, -1) for value in values)


def _inline_config_files(arguments: Sequence[str]) -> list[str]:
    """Return a command line with each config file's content, as JSON, in place of its name.

    So a training's config follows the same YAML rules as torchfasura's other configs.
    """
    words: list[str] = []
    for argument in arguments:
        flag, equals, value = argument.partition("=")
        parts = [flag, value] if equals and flag == "--config" else [argument]
        for part in parts:
            is_file_name = words[-1:] in (["--config"], ["-c"])
            words.append(json.dumps(read_config(part), default=str) if is_file_name else part)
    return words
