"""Whether a device decodes what the CPU does, and how fast."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from statistics import fmean
from typing import Any

import torch

from torchfasura.core.checks import CPU, resolve_device
from torchfasura.core.plain import as_list
from torchfasura.experiments.formatting import table
from torchfasura.experiments.running.runner import Runner, check_grid
from torchfasura.experiments.setup import Setup
from torchfasura.experiments.store.results import Point
from torchfasura.receiver.memory import MAX_GPU_BATCH
from torchfasura.scheme.coding import list_decoder
from torchfasura.serialization.codebooks import SchemeLike
from torchfasura.serialization.preset_table import PRESETS

SYSTEM_MARGIN_DB = 4.5  # the tensor-based rival needs about that much more
MOST_DIFFERING = 0.03  # of the messages: rounding can tip a word that is on the edge


@dataclass(frozen=True)
class Agreement:
    """One receiver on the same frames, on the CPU and on the device."""

    receiver: str
    cpu_messages: int
    differing: int
    decoder: str
    frames_per_second: float
    batch: int = 1
    """The frames that were timed together: what an experiment would choose, or what fitted."""

    @property
    def agrees(self) -> bool:
        """Whether there were messages to compare, and next to all were the same."""
        return self.cpu_messages > 0 and self.differing <= MOST_DIFFERING * self.cpu_messages


@dataclass(frozen=True)
class DeviceCheck:
    """The agreement of each receiver."""

    device: str
    agreements: list[Agreement]

    @property
    def passed(self) -> bool:
        """Whether all agree."""
        return all(each.agrees for each in self.agreements)

    def rows(self) -> list[dict[str, Any]]:
        """Plain values for each receiver."""
        return [asdict(each) | {"agrees": each.agrees} for each in self.agreements]

    def __str__(self) -> str:
        header = "receiver", "agrees with the CPU", "messages that differ", "decoder", "batch"
        rows = [
            (
                each.receiver,
                "yes" if each.agrees else "NO",
                f"{each.differing} of {each.cpu_messages}",
                each.decoder,
                each.batch,
                f"{each.frames_per_second:.3g}",
            )
            for each in self.agreements
        ]
        return f"{self.device}, torch {torch.__version__}\n{table((*header, 'frames/s'), rows)}"


def check_device(
    device: str | None = None,
    receivers: Sequence[str] = (),
    users: int = 100,
    ebn0_db: float = -11.5,
    frames: int = 2,
    antennas: int = 50,
    scheme: SchemeLike = None,
) -> DeviceCheck:
    """Decode the same frames on the CPU and on a device, and compare the messages.

    It then times the batch that an experiment would choose there.

    Args:
        device: cpu, cuda or cuda:N. By default CUDA where it exists.
        receivers: Presets, YAML files, checkpoints or objects. By default every preset.
        users: K, the users in each frame.
        ebn0_db: Energy per bit over the noise density, in dB. A whole system gets 4.5 dB more.
        frames: How many frames to compare, in one batch.
        antennas: M, the receive antennas.
        scheme: The transmitter's. By default the paper's.
    """
    check_grid([users], [antennas], [ebn0_db], frames)
    fitting = [k for k, each in PRESETS.items() if not antennas % each.get("antennas_per_point", 1)]
    place, names = resolve_device(device), as_list(receivers or fitting)
    here, there = (Runner(names, Setup(scheme, device=each)) for each in (CPU, place))
    agreements = []
    for name in here.recipes:
        is_system = here.recipes[name].is_system
        point = Point(name, users, antennas, ebn0_db + SYSTEM_MARGIN_DB * is_system)
        made = [here.frame(point, number) for number in range(frames)]
        sent_over = [
            replace(frame, received=frame.received.to(place), messages=frame.messages.to(place))
            for frame in made
        ]
        (expected, _), (decoded, _) = here.decode(point, made), there.decode(point, sent_over)
        batch = there.links[name].batch_size(users, antennas, MAX_GPU_BATCH)
        timed = there.score(point, (sent_over * batch)[:batch])
        batch = min(batch, there.halving[point[:3]].size)
        speed = 1 / fmean(outcome.seconds for outcome in timed)
        ours, theirs = (
            {
                (n, *bits)
                for n in range(frames)
                for bits in d.messages[n].cpu()[d.valid[n].cpu()].tolist()
            }
            for d in (expected, decoded)
        )
        search = "its own" if is_system else _search_of(there.receiver(point), place)
        agreements.append(Agreement(name, len(ours), len(ours ^ theirs), search, speed, batch))
    model = f" ({torch.cuda.get_device_name(place)})" if place.type == "cuda" else ""
    return DeviceCheck(f"{place}{model}", agreements)


def _search_of(receiver: Any, device: torch.device) -> str:
    size = getattr(getattr(receiver, "decoder", None), "list_size", None)
    if size is None or not receiver.codebook.coding.has_list:
        return "its own"
    return list_decoder(receiver.codebook.code, size).search_on(device)
