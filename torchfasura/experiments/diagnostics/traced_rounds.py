"""Matching the rounds in a receiver's trace with the truth of the frames that it decoded."""

from torch import nn

from torchfasura.core.errors import InputError
from torchfasura.metrics import Truth
from torchfasura.receiver import Call
from torchfasura.stages import Round


def pair_rounds_with_truth(
    receiver: nn.Module, calls: list[Call], truth: Truth
) -> list[tuple[list[Call], Truth]]:
    """Split `Trace.calls` into rounds, and give each the truth on its frames and antennas.

    Raises:
        InputError: If `receiver` has run its loop twice, or on other frames or antennas than those
            of `truth`.
    """
    rounds: dict[tuple[int, int], list[Call]] = {}
    for call in calls:
        rounds.setdefault((id(call.round.selection), call.round.number), []).append(call)
    pairs = [(group, truth.seen_in(group[0].round)) for group in rounds.values()]
    runs_once = sum(call.slot == "refiner" for call in calls) == len(rounds)
    if not runs_once or not all(_have_same_sizes(group[0].round, seen) for group, seen in pairs):
        raise InputError(
            f"{type(receiver).__name__} does not run the loop once on the whole batch and all "
            "antennas, so its rounds cannot be matched with the truth: train or diagnose its "
            "stages in a plain Receiver"
        )
    return pairs


def _have_same_sizes(round: Round, truth: Truth) -> bool:
    """Whether both have the same frames and, if the true channels are known, the same antennas."""
    has_same_frames = round.remaining.shape == truth.present.shape[:-1]
    return has_same_frames and truth.channels.shape[-1] in (0, round.antennas)
