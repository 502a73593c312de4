"""The detector slot, and the paper's energy detector."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn

from torchfasura import functional
from torchfasura.core.errors import check_integer
from torchfasura.core.modules import format_arguments
from torchfasura.core.tensors import is_trainable, lookup, power, where_rows
from torchfasura.functional.detection import symbol_covariances
from torchfasura.scheme import Codebook, Pilots
from torchfasura.stages.values import Candidates, Round

LONG_LIST_SHARE = 8  # the long list holds one pilot in this many
RESCAN_BELOW = 0.8  # of the residual power at the last full scan
LEAST_ALIKE = 0.7  # squared correlation. Cancelling a fifth of the power leaves 0.8.


class Detector(Protocol):
    """The slot that finds which codebook indices are in use in the residual.

    It is called as `detector(round)`, and returns `Candidates`. There may be more of them than
    there are users.
    """

    def __call__(self, round: Round) -> Candidates: ...


class EnergyDetector(nn.Module):
    """The paper's detector: it keeps the indices of largest `λ = ‖pᴴR_p‖² + Σ_t ‖a_tᴴR_t‖²`.

    For a coupled scheme, the data rows are first scaled to the same power in every lane.

    Args:
        shortlist_per_user: With K users left, λ is computed only for the
            `shortlist_per_user·K + 256` strongest pilots.
        exhaustive: Compute λ for every index instead.

    Example:
        >>> import torch
        >>> from torchfasura import Codebook, Scheme, Transmitter
        >>> from torchfasura.stages import EnergyDetector, Round
        >>> codebook = Codebook(Scheme.small())
        >>> bits = torch.ones(1, 40)  # one user, whose 10 index bits spell 1023
        >>> y = Transmitter(codebook)(bits).mT  # on one antenna, with no fading or noise
        >>> EnergyDetector()(Round.first(codebook, y, noise_variance=0.0, users=1)).indices
        tensor([1023])
    """

    extra_repr = format_arguments

    def __init__(self, shortlist_per_user: int = 4, exhaustive: bool = False) -> None:
        super().__init__()
        check_integer("shortlist_per_user", shortlist_per_user, 1, 2**20)
        self.shortlist_per_user, self.exhaustive = shortlist_per_user, exhaustive

    def forward(self, round: Round) -> Candidates:
        """One index for each user left, `[..., C]`, in falling order of its score λ."""
        spare = round.scheme.indices if self.exhaustive else 256
        found = strongest_pilots(round, self.shortlist_per_user, spare)
        scores = found.scores + data_energy(round.codebook, found.indices, _levelled(round))
        rescored = Candidates(found.indices, found.valid, scores, memory=found.memory)
        return rescored.best(round.remaining, round.most_remaining)


def _levelled(round: Round) -> Tensor:
    """The data residual at one power in all lanes, or idle indices in crowded lanes would win."""
    if round.scheme.lanes == 1:
        return round.data_residual
    slots = round.data_residual.unflatten(-2, (-1, round.scheme.lanes))
    levels = power(slots).mean((-3, -1), keepdim=True).clamp_min(1e-30)
    return (slots * (levels.mean(-2, keepdim=True) / levels).sqrt()).flatten(-3, -2)


class LongList(NamedTuple):
    """Each frame's strongest pilots at its last full scan, and the residual's power then."""

    indices: Tensor
    level: Tensor
    """Infinite where the list was too short to serve again."""
    rows: Tensor | None = None
    """The pilot rows that were scanned. Without them, the list does not serve again."""

    def is_stale(self, rows: Tensor, level: Tensor) -> Tensor:
        """Whether frames `[...]` have lost a fifth of their power, or are now other samples."""
        assert self.rows is not None
        old, new = self.rows.flatten(-2), rows.flatten(-2)
        shared = (old.conj() * new).sum(-1).abs() / (old.norm(dim=-1) * new.norm(dim=-1))
        return (level <= RESCAN_BELOW * self.level) | ~(shared.square() > LEAST_ALIKE)


def strongest_pilots(round: Round, per_user: int = 4, spare: int = 256) -> Candidates:
    """The `per_user·K + spare` indices of largest `‖pᴴR_p‖²`, for K users left in each frame.

    Returns `Candidates` `[..., C]`, strongest first, with that energy as their score.

    A detector should pass on the result's `memory`. Until a frame's residual power has fallen by a
    fifth, it is then scanned only for the eighth of the pilots that were strongest, if those are
    over four times as many as it wants. Rows that no longer resemble those scanned, at whatever
    scale, are scanned in full too. Finding the frames to scan in full synchronises CUDA.
    """
    pilots, received = round.codebook.pilots, round.pilot_residual
    wanted, most = per_user * round.remaining + spare, per_user * round.most_remaining + spare
    level, length = power(received.detach()).mean((-2, -1)), pilots.count // LONG_LIST_SHARE
    memory = round.last.candidates.memory if round.last else round.scanned
    # The compiled scan skips a silent frame, and so one that has finished.
    running = round.remaining > 0
    received = received * running.view(*level.shape, 1, 1)
    if isinstance(memory, LongList) and getattr(memory.rows, "shape", None) == received.shape:
        is_due = running & memory.is_stale(received.detach(), level)
        energies, due = _rescanned(pilots, received, most, memory.indices, is_due)
    else:
        energies, due, memory = pilots.screen(received, most), 1, None
    if due and 4 * (per_user + spare) < length:
        indices = energies.topk(length, sorted=False).indices
        fresh = LongList(
            indices, level.masked_fill(4 * wanted >= length, torch.inf), received.detach()
        )
        memory = LongList(*map(partial(where_rows, is_due), fresh, memory)) if memory else fresh
    indices = torch.arange(pilots.count, device=energies.device).expand_as(energies)
    found = Candidates(indices, energies > -torch.inf, energies, None, memory).best(wanted, most)
    if torch.is_grad_enabled() and (received.requires_grad or is_trainable(pilots)):
        # The graph of a whole scan would not fit in memory.
        return replace(found, scores=pilots.scan(received, found.indices))
    return replace(found, scores=found.scores.clamp_min(0))


def _rescanned(
    pilots: Pilots, received: Tensor, strongest: int, lists: Tensor, is_due: Tensor
) -> tuple[Tensor, int]:
    """Energies `[..., J]`, minus infinity off a frame's list unless it is due, and how many are."""
    due, frames = int(is_due.sum()), received.detach().reshape(-1, *received.shape[-2:])
    energies = frames.real.new_full((len(frames), pilots.count), -torch.inf)
    others, whole = is_due.flatten().byte().argsort(stable=True).split([len(frames) - due, due])
    if len(others):
        among = lookup(lists.reshape(len(frames), -1), others)
        energies[others.unsqueeze(-1), among] = pilots.screen(
            lookup(frames, others), strongest, among
        )
    if due:
        energies[whole] = pilots.screen(lookup(frames, whole), strongest)
    return energies.view(*is_due.shape, -1), due


def data_energy(codebook: Codebook, indices: Tensor, data: Tensor) -> Tensor:
    """The energy `Σ_t ‖a_tᴴR_t‖²` that each index's spreading sequences collect from the data.

    Takes int64 `indices [..., C]` and complex `data [..., T·L, M]`. Returns real `[..., C]`.
    """
    sequences = codebook.sequences
    if len(sequences) > 2**13 or sequences.shape[-1] > 32:
        return functional.data_energy(codebook.spreading(indices), data)
    covariances = symbol_covariances(data, codebook.scheme.symbols)
    # Few sequences serve all indices, so score each once for each slot and look the scores up.
    sequences = sequences.to(data.dtype)
    outer = sequences.unsqueeze(-1) * sequences.conj_physical().unsqueeze(-2)
    table = (_folded(covariances) @ _folded(outer).mT).flatten(0, -2)
    starts = torch.arange(len(table), device=data.device, dtype=torch.int32) * len(sequences)
    cells = codebook.choices(indices) + starts.view(*indices.shape[:-1], 1, -1)
    return lookup(table.flatten(), cells).sum(-1)


def _folded(hermitian: Tensor) -> Tensor:
    """Real vectors with the same inner products as these Hermitian matrices."""
    return (hermitian.real + hermitian.imag).flatten(-2)
