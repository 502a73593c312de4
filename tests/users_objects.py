"""Receivers, stages and codebooks as a caller might write them, in many ordinary styles.

Each entry of `MAKERS` builds one from a `variant`, 0 or 1. The two variants of an object send or
decode differently, so a test can check that they are told apart.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import nn

from torchfasura import Codebook, Receiver, Scheme
from torchfasura.learned import UnfoldedRefiner
from torchfasura.scheme import Messages, Pilots, System
from torchfasura.stages import Refined


def small(seed=3):
    """Return the seeded codebook of the small scheme."""
    return Codebook(Scheme.small(), seed)


class Mixing(nn.Module):
    """A refiner that adds its `network`'s output to the LLRs, strongly enough to change words."""

    def forward(self, round, candidates, channels, llrs, *_):
        return Refined(candidates, channels, llrs + 3 * self.network(llrs))


class Network(Mixing):
    """A refiner with tied layers, batch norm and dropout, which keeps none of its arguments."""

    def __init__(self, width=2, depth=1):
        super().__init__()
        self.tied = nn.ModuleList([nn.Linear(width, width)] * depth)
        self.layers = nn.Sequential(nn.Linear(1, width), nn.BatchNorm1d(width), nn.Dropout(0.5))

    def network(self, llrs):
        values = self.layers(llrs.reshape(-1, 1))
        for layer in self.tied:
            values = layer(values).sin()
        return values.mean(-1).view_as(llrs)


class Recurrent(Mixing):
    """A refiner with a GRU, whose parameters torch also keeps in a flattened form."""

    def __init__(self, width=2):
        super().__init__()
        self.gru = nn.GRU(8, width, batch_first=True, bidirectional=True)

    def network(self, llrs):
        states = self.gru(llrs.reshape(-1, 16, 8))[0]
        return states[..., :1].expand(-1, -1, 8).reshape(llrs.shape)


@dataclass(frozen=True)
class Settings:
    """The settings of `Configured`.

    Attributes:
        scale: The factor on the LLRs before the activation.
        scheme: Unused. It puts one of torchfasura's dataclasses inside a caller's.
    """

    scale: float = 1.0
    scheme: Scheme | None = None


class Configured(Mixing):
    """A refiner that holds a dataclass of settings, a function of torch and a lambda."""

    def __init__(self, settings, activation=torch.relu):
        super().__init__()
        self.settings = settings
        self.activation = activation
        self.weight = nn.Parameter(torch.ones(()))
        self.shape = lambda llrs: self.activation(self.settings.scale * llrs)

    def network(self, llrs):
        return self.weight * self.shape(llrs.roll(1, -1))


class Restless(Mixing):
    """A refiner that draws from every generator, and changes its own buffer even in eval mode."""

    def __init__(self, seed):
        super().__init__()
        self.generator = torch.Generator().manual_seed(seed)
        self.numpy = np.random.default_rng(seed)
        self.weight = nn.Parameter(torch.ones(()))
        self.register_buffer("calls", torch.zeros(()))

    def network(self, llrs):
        self.calls += 1
        noise = torch.randn(llrs.shape, generator=self.generator) + torch.randn_like(llrs)
        return self.weight * noise / self.calls + (self.numpy.normal() + np.random.normal()) / 9


class Blending(UnfoldedRefiner):
    """A subclass of `UnfoldedRefiner` that, unlike its base, reads the first estimates."""

    def __init__(self, share=0.5):
        super().__init__(1, 1)
        self.share = share

    def forward(self, round, candidates, channels, llrs, *_):
        return Refined(
            candidates, channels, llrs + self.share * llrs.roll(1, -1) * self.later.llr_scale(0)
        )


class FrontEnd(Receiver):
    """A subclass of `Receiver` whose `forward` applies dropout and an I/Q leak to the samples."""

    def __init__(self, codebook, leak=0.0, **stages):
        super().__init__(codebook, **stages)
        self.leak = nn.Parameter(torch.tensor(leak))
        self.dropout = nn.Dropout(0.5)

    def forward(self, y, noise_variance=None, users=None):
        kept = self.dropout(torch.ones_like(y.real))
        return super().forward(kept * y + self.leak * y.conj(), noise_variance, users)


class Wrapper(nn.Module):
    """A whole receiver that is no `Receiver`. It returns the first `kept` messages of `inner`."""

    def __init__(self, inner, kept):
        super().__init__()
        self.codebook = inner.codebook
        self.inner = inner
        self.kept = kept

    def forward(self, y, noise_variance=None, users=None):
        decoded = self.inner(y, noise_variance, users)
        return Messages(decoded.messages[..., : self.kept, :], decoded.valid[..., : self.kept])


class LearnedPilots(Pilots):
    """Pilots that are a trainable table, stored as pairs of real numbers."""

    def __init__(self, table):
        super().__init__(*table.shape)
        self.weight = nn.Parameter(torch.view_as_real(table).clone())

    def forward(self, indices):
        return torch.view_as_complex(self.weight)[indices]


class Scrambled(Codebook):
    """A codebook that negates the first `turned` symbols of every word, unknown to the decoder."""

    def __init__(self, turned):
        super().__init__(Scheme.small(), 3)
        self.turned = turned

    def symbols(self, messages):
        symbols = super().symbols(messages)
        return torch.cat([-symbols[..., : self.turned], symbols[..., self.turned :]], -1)


class PulsePosition(System):
    """A toy `System` that gives each of 64 messages a sample, and returns the strongest ones."""

    def __init__(self, antennas):
        super().__init__(message_bits=6, channel_uses=64)
        self.weights = nn.Parameter((torch.arange(8) < antennas).float())
        self.dropout = nn.Dropout(0.5)
        self.register_buffer("places", torch.arange(6))

    def transmit(self, messages):
        return nn.functional.one_hot((messages.long() << self.places).sum(-1), 64).cfloat()

    def forward(self, y, noise_variance, users):
        strongest = (self.dropout(y.abs().square()) @ self.weights).argsort(descending=True)
        bits = (strongest.unsqueeze(-1) >> self.places & 1).byte()
        return Messages(bits, torch.arange(64) < users[:, None])


def drop_first(receiver, arguments, decoded):
    """A forward hook that removes the first decoded message of each frame."""
    return replace(decoded, valid=decoded.valid & (decoded.valid.cumsum(-1) > 1))


def drop_last(receiver, arguments, decoded):
    """A forward hook that keeps only the first four decoded messages of each frame."""
    return replace(decoded, valid=decoded.valid & (decoded.valid.cumsum(-1) < 5))


def halve(layer, arguments):
    """A forward pre-hook that halves a layer's input."""
    return arguments[0] / 2


def with_hooks(variant):
    """Return a receiver with a forward hook on itself, and a pre-hook on a layer of its refiner."""
    receiver = Receiver(small(), refiner=Network())
    receiver.register_forward_hook(drop_last if variant else drop_first)
    receiver.refiner.layers[0].register_forward_pre_hook(halve)
    return receiver


def with_pilots(variant):
    """Return a receiver whose codebook has `LearnedPilots`. In variant 1, 16 indices share each."""
    codebook = small()
    codebook.pilots = LearnedPilots(codebook.pilots(torch.arange(1024) // (1 + 15 * variant)))
    return Receiver(codebook, refiner=Network())


def with_compiled_parts(variant):
    """Return a receiver with a compiled refiner, which has a compiled part inside it."""
    stage = Network(2 + variant)
    stage.layers = torch.compile(stage.layers, backend="eager", dynamic=True)
    return Receiver(small(), refiner=torch.compile(stage, backend="eager", dynamic=True))


def with_tied_stages(variant):
    """Return a receiver in which two stages share a layer, and two layers share a parameter."""
    receiver = Receiver(small(), refiner=Network(2 + variant))
    receiver.detector.shared = receiver.refiner.tied[0]
    receiver.refiner.layers[1].weight = receiver.refiner.layers[0].bias
    return receiver


def with_arrays(variant):
    """Return a receiver whose codebook was made from arrays, and so has no seed."""
    seeded = small(variant)
    indices = torch.arange(1024)
    codebook = Codebook.from_arrays(
        seeded.scheme, seeded.pilots(indices), seeded.spreading(indices)
    )
    return Receiver.preset("paper", codebook, refiner=Network())


MAKERS = {
    "subclass": lambda variant: FrontEnd(small(), 0.2 + variant, refiner=Network()),
    "wrapper": lambda variant: Wrapper(Receiver(small()), 9 - 4 * variant),
    "own codebook": lambda variant: Receiver(Scrambled(1 + 9 * variant), refiner=Network()),
    "own pilots": with_pilots,
    "own tables": with_arrays,
    "hooks": with_hooks,
    "compiled parts": with_compiled_parts,
    "tied layers": lambda variant: Receiver(small(), refiner=Network(3, 2 + variant)),
    "tied stages": with_tied_stages,
    "gru": lambda variant: Receiver(small(), refiner=Recurrent(3 + variant), patience=1),
    "settings": lambda variant: Receiver(
        small(), refiner=Configured(Settings(1 + variant, Scheme.small()), torch.tanh)
    ),
    "generators": lambda variant: Receiver(small(), refiner=Restless(variant)),
    "subclass of ours": lambda variant: Receiver.preset(
        "unfolded", small(), refiner=Blending(0.3 + variant)
    ),
    "double": lambda variant: Receiver(small(), refiner=Network(2 + variant)).double(),
    "system": lambda variant: PulsePosition(8 - 6 * variant),
}
WITH_STAGES = [name for name in MAKERS if name not in ("wrapper", "system")]
"""The names in `MAKERS` whose objects are `Receiver`s, and so have stages in slots."""


def made(name, variant=0, seed=0):
    """Build the object `MAKERS[name]` as if in mid-training: with random statistics and modes."""
    torch.manual_seed(seed)
    module = MAKERS[name](variant)
    for part in module.modules():
        part.training = bool(torch.rand(()) < 0.7)
        if isinstance(part, nn.BatchNorm1d):
            part.running_mean.normal_()
    return module
