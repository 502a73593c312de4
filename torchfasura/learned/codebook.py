"""A codebook whose pilots, spreading sequences and split of energy can be trained."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor, nn

from torchfasura.core.errors import InputError, unknown_name_error
from torchfasura.core.memory import check_fits
from torchfasura.core.modules import copy_with_changes
from torchfasura.core.plain import as_list
from torchfasura.core.state import preserve_state
from torchfasura.core.tensors import lookup
from torchfasura.scheme import Codebook, Pilots, Scheme
from torchfasura.scheme.coding import Coding

PARTS = ("pilots", "spreading", "energy_split")
TRAINING_COPIES = 7  # of a weight: itself, two gradients, Adam's two, its step, and a checkpoint's
LEAST_BOOST, MOST_BOOST = 0.01, 100.0


class LearnedCodebook(Codebook):
    """A copy of a codebook in which the signals have parameters. Each keeps unit energy.

    The channel code, the interleavers and each symbol's choice of sequence stay as they are.
    `scheme.pilot_boost` follows the learned split of energy, so the stages always assume the true
    one. On a GPU, reading `scheme` then waits for the device: an exported codebook does not.

    Args:
        start: The codebook to start from. It is not changed.
        learn: Which of `pilots`, `spreading` and `energy_split` to train. By default all.

    Example:
        >>> from torchfasura import Codebook, Scheme
        >>> from torchfasura.learned import LearnedCodebook
        >>> codebook = LearnedCodebook(Codebook(Scheme.small()), learn=["pilots"])
        >>> [list(values.shape) for values in codebook.parameters()]
        [[1024, 128, 2]]
    """

    def __init__(self, start: Codebook, learn: Sequence[str] = PARTS) -> None:
        nn.Module.__init__(self)
        self.learn, self.seed = tuple(as_list(learn)), None
        _check(start, self.learn)
        self.start = copy.deepcopy(start).requires_grad_(False)
        scheme, shapes = self.start.scheme, self.start.pilots
        with preserve_state(self.start, start.device):
            if "pilots" in self.learn:
                every = torch.arange(scheme.indices, device=start.device)
                shapes = FreePilots(shapes(every), scheme.pilot_energy)
            self.chips = _weights(self.start.sequences) if "spreading" in self.learn else None
        self.split = EnergySplit(scheme, start.device) if "energy_split" in self.learn else None
        self.pilots = shapes if self.split is None else SplitPilots(shapes, self.split)

    @property
    def scheme(self) -> Scheme:  # type: ignore[override]
        """That of the start, with the present split of energy."""
        if self.split is None:
            return self.start.scheme
        live = vars(self).get("live_scheme")
        return live or _with_boost(self.start.scheme, float(self.split.boost().detach()))

    @property
    def sequences(self) -> Tensor:
        """The pool `[S, L]` as it is now, each of energy `scheme.symbol_energy`."""
        sequences, scheme = self.start.sequences, self.start.scheme
        if self.chips is not None:
            # A coupled sequence stays silent outside its window.
            used = (sequences != 0) | (scheme.lanes == 1)
            sequences = _at_energy(self.chips * used.unsqueeze(-1), scheme.symbol_energy)
        return sequences if self.split is None else sequences * self.split.data_gain()

    @property
    def coding(self) -> Coding:
        """The start's channel code."""
        return self.start.coding

    def symbols(self, messages: Tensor) -> Tensor:
        """The start's QPSK symbols `[..., T]` of uint8 messages `[..., B]`."""
        return self.start.symbols(messages)

    def tables_checksum(self) -> str:
        """That of the start."""
        return self.start.tables_checksum()

    def for_gradients(self) -> Codebook:
        """Itself, with a scheme whose energies are tensors, since the stages compute with them."""
        if self.split is None:
            return self
        scheme = copy.copy(self.start.scheme)
        vars(scheme)["pilot_boost"] = self.split.boost()
        return copy_with_changes(self, {"live_scheme": scheme})

    def __getattr__(self, name: str) -> Tensor | nn.Module:
        is_starts = name in ("code", "choice_table", "frozen_table", "interleaver_table")
        return getattr(self.start, name) if is_starts else super().__getattr__(name)

    def __repr__(self) -> str:
        return f"LearnedCodebook({self.start!r}, learn={self.learn})"


class FreePilots(Pilots):
    """Pilots of one `energy` whose every sample is a parameter, from complex `[count, length]`."""

    def __init__(self, samples: Tensor, energy: float) -> None:
        super().__init__(*samples.shape)
        self.weight, self.energy = _weights(samples), energy

    def forward(self, indices: Tensor) -> Tensor:
        return _at_energy(lookup(self.weight, indices), self.energy)


class EnergySplit(nn.Module):
    """The pilot's share of a signal's energy, learned as a factor on a scheme's `pilot_boost`."""

    def __init__(self, scheme: Scheme, device: torch.device | None = None) -> None:
        super().__init__()
        self.scheme = scheme
        self.log_factor = nn.Parameter(torch.zeros((), dtype=torch.float32, device=device))

    def boost(self) -> Tensor:
        """The present `pilot_boost`."""
        boost = self.scheme.pilot_boost * self.log_factor.double().exp()
        return boost.clamp(LEAST_BOOST, MOST_BOOST)

    def pilot_gain(self) -> Tensor:
        """The factor on the scheme's pilots."""
        return self.data_gain() * (self.boost() / self.scheme.pilot_boost).sqrt()

    def data_gain(self) -> Tensor:
        """The factor on its spreading sequences."""
        share = self.scheme.pilot_energy
        return (share * self.boost() / self.scheme.pilot_boost + 1 - share).rsqrt()


class SplitPilots(Pilots):
    """Pilots of the given `shapes`, at the energy that a `split` leaves them."""

    def __init__(self, shapes: Pilots, split: EnergySplit) -> None:
        super().__init__(shapes.count, shapes.length)
        self.shapes, self.split = shapes, split

    def forward(self, indices: Tensor) -> Tensor:
        return self.shapes(indices) * self.split.pilot_gain()

    def scan(self, received: Tensor, among: Tensor | None = None) -> Tensor:
        return self.shapes.scan(received, among) * self.split.pilot_gain().square()


def _check(start: Codebook, learn: Sequence[str]) -> None:
    if not isinstance(start, Codebook):
        raise InputError(f"LearnedCodebook starts from a Codebook, got {type(start).__name__}")
    for part in {*learn} - {*PARTS}:
        raise unknown_name_error("part of a codebook", part, PARTS)
    if (scheme := start.scheme).pilots == "dft":
        raise InputError("DFT pilots are found by FFT, so they cannot be learned: use QPSK pilots")
    samples = scheme.indices * scheme.pilot_length * ("pilots" in learn)
    samples += start.sequences.numel() * ("spreading" in learn)
    fix = "lower index_bits or pilot_length, or leave `pilots` out of `learn`"
    check_fits("training this codebook", 8 * TRAINING_COPIES * samples, start.device, fix)
    with preserve_state(start, start.device):
        messages = start.probe()
        signals = start.transmit(messages)
        kept = start.tables_only().signals(start.indices_of(messages), start.symbols(messages))
    if not torch.allclose(signals, kept.to(signals.dtype), atol=1e-6):
        raise InputError(
            f"{type(start).__name__} makes its signals in its own way, which a LearnedCodebook "
            "would lose: give it parameters of its own, which are trained as they are"
        )


def _weights(rows: Tensor) -> nn.Parameter:
    """Real and imaginary parts of about ±1, so that one learning rate suits all sizes."""
    parts = torch.view_as_real(rows.resolve_conj())
    return nn.Parameter(_scaled(parts, 2 * rows.shape[-1]).float())


def _at_energy(parts: Tensor, wanted: float) -> Tensor:
    return torch.view_as_complex(_scaled(parts, wanted))


def _scaled(parts: Tensor, wanted: float) -> Tensor:
    return parts * (wanted / parts.square().sum((-2, -1), keepdim=True).clamp_min(1e-30)).sqrt()


@lru_cache(maxsize=16)
def _with_boost(scheme: Scheme, boost: float) -> Scheme:
    return replace(scheme, pilot_boost=boost)
