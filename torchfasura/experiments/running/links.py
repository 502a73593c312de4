"""A transmitter with its receiver: all that an experiment knows of what it measures."""

import hashlib
import math
import time
import warnings
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import torch
from torch import nn

from torchfasura.channel import CellFree, Frame, RayleighChannel
from torchfasura.core.checks import wait_for
from torchfasura.core.errors import InputError
from torchfasura.core.fast_path import on_fast_path
from torchfasura.core.modules import uncompiled
from torchfasura.core.state import preserve_state
from torchfasura.core.tensors import energy, in_precision_of, on_device
from torchfasura.experiments.genies import Genie
from torchfasura.experiments.running.transmitters import TransmitterChoice
from torchfasura.experiments.setup import Setup
from torchfasura.experiments.store.descriptions import Sender
from torchfasura.experiments.store.revisions import maker
from torchfasura.receiver import Receiver
from torchfasura.receiver.fallback import warn_if_fell_back
from torchfasura.receiver.memory import batch_size_for, check_memory
from torchfasura.receiver.presets import build_receiver
from torchfasura.scheme import Codebook, Scheme, System
from torchfasura.scheme.codebook import probe_messages
from torchfasura.scheme.system import check_messages, checked_signals
from torchfasura.serialization.codebooks import CodebookId, codebook_name
from torchfasura.serialization.preset_table import PRESETS
from torchfasura.serialization.recipes import Recipe
from torchfasura.stages.slots import PAPER_STAGES

MOST_ENERGY = 1.02  # of a codebook's mean signal: a tenth of a dB over what Eb/N0 assumes


class Link:
    """Sends frames, receives them, and describes itself. It calls the user's own objects.

    Args:
        recipe: What to measure. Its stages are built once, so that a file that changes during the
            run cannot change what is measured.
        setup: The world to measure it in.
        device: Where to run. Objects that are elsewhere are copied there.
    """

    def __init__(self, recipe: Recipe, setup: Setup, device: torch.device) -> None:
        self.recipe, self.ready = recipe, recipe.built_on(device)
        self.setup, self.device, self.blind = setup, device, setup.blind or recipe.blind

    def ends(self, users: int) -> tuple[Any, Any]:
        """The transmitter and the receiver for that many users."""
        raise NotImplementedError

    def sender(self, loads: Sequence[int]) -> Sender:
        """A name for the transmitter at these numbers of users, and its sizes."""
        raise NotImplementedError

    def batch_size(self, users: int, antennas: int, frames: int) -> int:
        """How many of that many frames to decode together."""
        return self.setup.batch_size or 1

    def receive(self, users: int, frames: Sequence[Frame]) -> tuple[Any, float]:
        """What the receiver returns for a batch, and the seconds that it took."""
        receiver = self.ends(users)[1]
        received = in_precision_of(receiver, torch.stack([frame.received for frame in frames]))
        for genie in (module for module in receiver.modules() if isinstance(module, Genie)):
            genie.reveal(list(frames))
        counts = torch.tensor([len(frame.messages) for frame in frames])
        told = () if self.blind else (frames[0].noise_variance, counts)
        with preserve_state(receiver, self.device):
            wait_for(self.device)
            started = time.perf_counter()
            decoded = receiver(received, *told)
            wait_for(self.device)
            seconds = time.perf_counter() - started
        check_messages(receiver, decoded, len(frames), frames[0].messages.shape[-1])
        return decoded, seconds

    def made_by(self, loads: Sequence[int], effects: Sequence[nn.Module]) -> dict[str, Any]:
        """The revisions and fingerprints of all that decides its counts at these loads."""
        parts = {k: part for k, part in self.ready.settings.items() if isinstance(part, nn.Module)}
        objects = {slot for slot in parts if not self.recipe.spec(slot).is_portable}
        for number, (given, effect) in enumerate(zip(self.setup.channel, effects, strict=True), 1):
            parts[name := f"channel effect {number}"] = effect
            objects |= {name} if given is effect else set()
        others, schemes = self._others(loads)
        objects |= others.keys() - PAPER_STAGES.keys()
        return maker(others | parts, objects, self.blind, schemes)

    def identity(self) -> dict[str, Any]:
        """What a result file's configuration says of it."""
        return self.recipe.identity()

    def _others(self, loads: Sequence[int]) -> tuple[dict[str, nn.Module], list[Scheme]]:
        """The modules beside the recipe's stages that decide its counts, and the schemes."""
        return {}, []


class ReceiverLink(Link):
    """A receiver, and the codebook that `choice` gives it for each number of users."""

    def __init__(
        self, recipe: Recipe, setup: Setup, device: torch.device, choice: TransmitterChoice
    ) -> None:
        super().__init__(recipe, setup, device)
        self.choice, self._chosen = choice, dict[int, CodebookId]()
        # Only the last is kept, so that the codebooks of other loads can be freed.
        self._receiver_on = lru_cache(maxsize=1)(self._build)

    def ends(self, users: int) -> tuple[Codebook, Any]:
        receiver = self._receiver_on(self._codebook_id(users))
        return receiver.codebook, receiver

    def sender(self, loads: Sequence[int]) -> Sender:
        by_load = {users: self._codebook_id(users) for users in loads}
        name, scheme = codebook_name(by_load, self.setup.scheme), by_load[loads[0]].scheme
        return Sender(name, scheme.message_bits, scheme.channel_uses)

    def batch_size(self, users: int, antennas: int, frames: int) -> int:
        sizes = self.ends(users)[0].scheme, users, antennas
        size = self.setup.batch_size or batch_size_for(*sizes, self.device)
        check_memory(*sizes, min(size, frames), self.device)
        return size

    def receive(self, users: int, frames: Sequence[Frame]) -> tuple[Any, float]:
        if on_fast_path(frames[0].received):
            _load_kernels()
        decoded, seconds = super().receive(users, frames)
        if self.recipe.settings not in PRESETS.values():  # ours are documented as they are
            warn_if_fell_back(decoded, self.recipe.name)
        return decoded, seconds

    def _others(self, loads: Sequence[int]) -> tuple[dict[str, nn.Module], list[Scheme]]:
        others = {slot: kind() for slot, kind in PAPER_STAGES.items()}
        chosen, named = [self._codebook_id(users) for users in loads], self.setup.codebook
        # A codebook file is known by its checksum, which the configuration holds.
        if isinstance(named, Codebook) or (named is None and chosen[0].digest):
            others["codebook"] = chosen[0].codebook()
        if self.ready.live is not None:
            others["receiver"] = self.ready.live
        return others, [each.scheme for each in chosen]

    def _codebook_id(self, users: int) -> CodebookId:
        if users not in self._chosen:
            self._chosen[users] = self.choice.codebook_id(self.recipe, users)
        return self._chosen[users]

    def _build(self, chosen: CodebookId) -> Any:
        if self.ready.live is not None and chosen == self.choice.own.get(self.recipe.name):
            codebook = self.ready.own_codebook()
        else:
            codebook = _placed(chosen, self.device)
        if chosen.digest:
            warn_of_extra_energy(codebook)
        receiver = build_receiver(self.ready, codebook)
        if told := getattr(receiver, "antennas_per_point", None):
            warn_of_other_points(told, self.setup.channel_for(None))
        return receiver


def warn_of_other_points(told: int, channel: RayleighChannel) -> None:
    """A receiver knows only what it was told of a cell-free array."""
    for site in (each for each in channel.effects if isinstance(each, CellFree)):
        if told != site.antennas_per_point:
            warnings.warn(
                f"the receiver has antennas_per_point {told} and the channel "
                f"{site.antennas_per_point}: give the receiver the channel's number",
                stacklevel=1,
            )


def warn_of_extra_energy(codebook: Codebook) -> None:
    """Eb/N0 assumes signals of unit energy."""
    with preserve_state(codebook, codebook.device):
        mean = float(energy(codebook.transmit(codebook.probe())).mean())
    if mean > MOST_ENERGY:
        warnings.warn(
            f"the signals of this codebook ({CodebookId.of(codebook)}) have a mean energy of "
            f"{mean:.3g} and not 1, so Eb/N0 is {10 * math.log10(mean):.1f} dB more than is "
            "reported: scale them",
            stacklevel=1,
        )


class SystemLink(Link):
    """A `System`, which is its own transmitter."""

    def __init__(self, recipe: Recipe, setup: Setup, device: torch.device) -> None:
        super().__init__(recipe, setup, device)
        self.system = self.ready.settings["system"]
        if not isinstance(uncompiled(self.system), System):
            raise InputError(
                f"{type(self.system).__name__} must subclass torchfasura.scheme.System"
            )
        if self.blind:
            raise InputError(
                f"{recipe.name} must be told the users and the noise, so it cannot be blind"
            )

    def ends(self, users: int) -> tuple[System, System]:
        return self.system, self.system

    def sender(self, loads: Sequence[int]) -> Sender:
        system, sizes = self.system, (self.system.message_bits, self.system.channel_uses)
        for name, settings in PRESETS.items():
            if settings == self.recipe.settings:
                return Sender(name, *sizes)
        with preserve_state(system, self.device):
            signals = checked_signals(system, probe_messages(sizes[0]).to(self.device))
        digest = hashlib.sha256(signals.cpu().resolve_conj().contiguous().numpy().data).hexdigest()
        return Sender(f"{type(uncompiled(system)).__name__} {digest[:8]}", *sizes)

    def identity(self) -> dict[str, Any]:
        sizes = {key: getattr(self.system, key) for key in ("message_bits", "channel_uses")}
        return super().identity() | sizes


def links_of(recipes: Sequence[Recipe], setup: Setup, device: torch.device) -> dict[str, Link]:
    """The link of each recipe by its name, all on one transmitter as far as they can be."""
    choice = TransmitterChoice(recipes, setup.transmitter)
    return {
        r.name: SystemLink(r, setup, device)
        if r.is_system
        else ReceiverLink(r, setup, device, choice)
        for r in recipes
    }


def _placed(chosen: CodebookId, device: torch.device) -> Codebook:
    return on_device(chosen.held, device) if chosen.held else _seeded_on(chosen, device)


@lru_cache(maxsize=2)
def _seeded_on(chosen: CodebookId, device: torch.device) -> Codebook:
    return on_device(chosen.codebook(), device)


@cache
def _load_kernels() -> None:
    """Decode a tiny frame, so that compiling is not counted in the first frame's time."""
    codebook = Codebook(Scheme.small())
    Receiver(codebook)(torch.ones(codebook.scheme.channel_uses, 1, dtype=torch.complex64), 1.0, 1)
