"""`ReceiverTraining` from plain values, as a config gives them."""

from collections.abc import Callable
from typing import Any

from torch import nn

from torchfasura.core.errors import unknown_name_error
from torchfasura.core.limits import MAX_USERS
from torchfasura.experiments.setup import Setup
from torchfasura.learned import LearnedCodebook
from torchfasura.receiver import Receiver
from torchfasura.serialization.recipes import Recipe
from torchfasura.training.one_stage import NameOrMapping
from torchfasura.training.replay import TRAINABLE_PARTS
from torchfasura.training.whole_receiver import ReceiverTraining

TRAINING_SEED = 1
"""The seed of the codebook to train on, if neither the config nor a checkpoint names one."""


class ConfiguredTraining(ReceiverTraining):
    """Trains the stages of a receiver that have parameters.

    Args:
        receiver: A preset, a YAML file, a checkpoint, or a mapping like that file.
        scheme: A scheme's name, taken at its highest load, or a mapping of `Scheme` fields. So
            `paper` has the 16-bit CRC here.
        codebook_seed: Seed of the codebook to train on. By default a checkpoint's own, or else 1.
        codebook: A codebook file, in place of the scheme and its seed.
        freeze: Slots whose parameters are to stay as they are, or `codebook`.
        learning_rate: Adam's, at the start of a cosine decay. Or give optimizer and lr_scheduler.
        rounds: How many rounds of each frame to learn from.
        loss: The import path of a function of a `Replay`, in place of the default losses.
        loss_weights: Weights of the losses by name, in place of the defaults.
        baseline: The receiver to show beside it, on the same validation frames.
        learn: The parts of the codebook to train: pilots, spreading, energy_split.
    """

    slot = "receiver"

    def __init__(
        self,
        receiver: str | dict[str, str | int | float | NameOrMapping],
        scheme: NameOrMapping | None = None,
        codebook_seed: int | None = None,
        codebook: str | None = None,
        freeze: list[str] | None = None,
        learning_rate: float = 0.01,
        rounds: int = 3,
        loss: Callable[..., Any] | None = None,
        loss_weights: dict[str, float] | None = None,
        baseline: str = "paper",
        learn: list[str] | None = None,
    ) -> None:
        recipe = Recipe.of(receiver)
        if codebook_seed is None and not recipe.knows_codebook:
            codebook_seed = TRAINING_SEED
        initial_codebook = Setup(scheme, codebook_seed, codebook).codebook_for(recipe, MAX_USERS)
        module = Receiver.preset(recipe, initial_codebook)
        if learn:
            module.codebook = LearnedCodebook(initial_codebook, learn)
        if not isinstance(receiver, nn.Module):  # Stages from files come in eval mode.
            module.train()
        for slot in freeze or ():
            filled_slots = [part for part in TRAINABLE_PARTS if getattr(module, part) is not None]
            if slot not in filled_slots:
                raise unknown_name_error("slot to freeze", slot, filled_slots)
            getattr(module, slot).requires_grad_(False)
        super().__init__(module, learning_rate, rounds, loss, loss_weights, baseline)
