"""Ordinary objects that are not ours. Each takes a `knob`, and sends or decodes otherwise by it."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import nn

from torchfasura import Codebook, Receiver, Scheme
from torchfasura.learned import UnfoldedRefiner
from torchfasura.scheme import Messages, Pilots, System
from torchfasura.stages import Refined


def small(seed=3):
    return Codebook(Scheme.small(), seed)


class Mixing(nn.Module):
    """Adds a network's output to the LLRs, strongly enough to decide some words."""

    def forward(self, round, candidates, channels, llrs, *_):
        return Refined(candidates, channels, llrs + 3 * self.network(llrs))


class Network(Mixing):
    """It keeps none of its arguments."""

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
    def __init__(self, width=2):
        super().__init__()
        self.gru = nn.GRU(8, width, batch_first=True, bidirectional=True)

    def network(self, llrs):
        states = self.gru(llrs.reshape(-1, 16, 8))[0]
        return states[..., :1].expand(-1, -1, 8).reshape(llrs.shape)


@dataclass(frozen=True)
class Settings:
    scale: float = 1.0
    scheme: Scheme | None = None


class Configured(Mixing):
    def __init__(self, settings, activation=torch.relu):
        super().__init__()
        self.settings, self.activation = settings, activation
        self.weight = nn.Parameter(torch.ones(()))
        self.shape = lambda llrs: self.activation(self.settings.scale * llrs)

    def network(self, llrs):
        return self.weight * self.shape(llrs.roll(1, -1))


class Restless(Mixing):
    """It draws from every generator, and changes its own buffer even in eval mode."""

    def __init__(self, seed):
        super().__init__()
        self.generator, self.numpy = (
            torch.Generator().manual_seed(seed),
            np.random.default_rng(seed),
        )
        self.weight = nn.Parameter(torch.ones(()))
        self.register_buffer("calls", torch.zeros(()))

    def network(self, llrs):
        self.calls += 1
        noise = torch.randn(llrs.shape, generator=self.generator) + torch.randn_like(llrs)
        return self.weight * noise / self.calls + (self.numpy.normal() + np.random.normal()) / 9


class Blending(UnfoldedRefiner):
    """Unlike its base, it reads the first estimates."""

    def __init__(self, share=0.5):
        super().__init__(1, 1)
        self.share = share

    def forward(self, round, candidates, channels, llrs, *_):
        return Refined(
            candidates, channels, llrs + self.share * llrs.roll(1, -1) * self.later.llr_scale(0)
        )


class FrontEnd(Receiver):
    def __init__(self, codebook, leak=0.0, **stages):
        super().__init__(codebook, **stages)
        self.leak, self.dropout = nn.Parameter(torch.tensor(leak)), nn.Dropout(0.5)

    def forward(self, y, noise_variance=None, users=None):
        kept = self.dropout(torch.ones_like(y.real))
        return super().forward(kept * y + self.leak * y.conj(), noise_variance, users)


class Wrapper(nn.Module):
    """A whole receiver that is no `Receiver`."""

    def __init__(self, inner, kept):
        super().__init__()
        self.codebook, self.inner, self.kept = inner.codebook, inner, kept

    def forward(self, y, noise_variance=None, users=None):
        decoded = self.inner(y, noise_variance, users)
        return Messages(decoded.messages[..., : self.kept, :], decoded.valid[..., : self.kept])


class LearnedPilots(Pilots):
    def __init__(self, table):
        super().__init__(*table.shape)
        self.weight = nn.Parameter(torch.view_as_real(table).clone())

    def forward(self, indices):
        return torch.view_as_complex(self.weight)[indices]


class Scrambled(Codebook):
    """Turns the first symbols of every word, which the decoder does not know."""

    def __init__(self, turned):
        super().__init__(Scheme.small(), 3)
        self.turned = turned

    def symbols(self, messages):
        symbols = super().symbols(messages)
        return torch.cat([-symbols[..., : self.turned], symbols[..., self.turned :]], -1)


class PulsePosition(System):
    def __init__(self, antennas):
        super().__init__(message_bits=6, channel_uses=64)
        self.weights = nn.Parameter((torch.arange(8) < antennas).float())
        self.dropout = nn.Dropout(0.5)
        self.register_buffer("places", torch.arange(6))

    def transmit(self, messages):
        return nn.functional.one_hot((messages.long() << self.places).sum(-1), 64).cfloat()

    def forward(self, y, noise_variance, users):
        loudest = (self.dropout(y.abs().square()) @ self.weights).argsort(descending=True)
        bits = (loudest.unsqueeze(-1) >> self.places & 1).byte()
        return Messages(bits, torch.arange(64) < users[:, None])


def drop_first(receiver, arguments, decoded):
    return replace(decoded, valid=decoded.valid & (decoded.valid.cumsum(-1) > 1))


def drop_last(receiver, arguments, decoded):
    return replace(decoded, valid=decoded.valid & (decoded.valid.cumsum(-1) < 5))


def halve(layer, arguments):
    return arguments[0] / 2


def with_hooks(knob):
    receiver = Receiver(small(), refiner=Network())
    receiver.register_forward_hook(drop_last if knob else drop_first)
    receiver.refiner.layers[0].register_forward_pre_hook(halve)
    return receiver


def with_pilots(knob):
    codebook = small()
    codebook.pilots = LearnedPilots(codebook.pilots(torch.arange(1024) // (1 + 15 * knob)))
    return Receiver(codebook, refiner=Network())


def with_compiled_parts(knob):
    stage = Network(2 + knob)
    stage.layers = torch.compile(stage.layers, backend="eager", dynamic=True)
    return Receiver(small(), refiner=torch.compile(stage, backend="eager", dynamic=True))


def with_tied_stages(knob):
    receiver = Receiver(small(), refiner=Network(2 + knob))
    receiver.detector.shared = receiver.refiner.tied[0]
    receiver.refiner.layers[1].weight = receiver.refiner.layers[0].bias
    return receiver


def with_arrays(knob):
    book, every = small(knob), torch.arange(1024)
    own = Codebook.from_arrays(book.scheme, book.pilots(every), book.spreading(every))
    return Receiver.preset("paper", own, refiner=Network())


MAKERS = {
    "subclass": lambda knob: FrontEnd(small(), 0.2 + knob, refiner=Network()),
    "wrapper": lambda knob: Wrapper(Receiver(small()), 9 - 4 * knob),
    "own codebook": lambda knob: Receiver(Scrambled(1 + 9 * knob), refiner=Network()),
    "own pilots": with_pilots,
    "own tables": with_arrays,
    "hooks": with_hooks,
    "compiled parts": with_compiled_parts,
    "tied layers": lambda knob: Receiver(small(), refiner=Network(3, 2 + knob)),
    "tied stages": with_tied_stages,
    "gru": lambda knob: Receiver(small(), refiner=Recurrent(3 + knob), patience=1),
    "settings": lambda knob: Receiver(
        small(), refiner=Configured(Settings(1 + knob, Scheme.small()), torch.tanh)
    ),
    "generators": lambda knob: Receiver(small(), refiner=Restless(knob)),
    "subclass of ours": lambda knob: Receiver.preset(
        "unfolded", small(), refiner=Blending(0.3 + knob)
    ),
    "double": lambda knob: Receiver(small(), refiner=Network(2 + knob)).double(),
    "system": lambda knob: PulsePosition(8 - 6 * knob),
}
WITH_STAGES = [name for name in MAKERS if name not in ("wrapper", "system")]


def made(name, knob=0, seed=0):
    """As in the middle of a training: odd statistics, and layers in either mode."""
    torch.manual_seed(seed)
    module = MAKERS[name](knob)
    for part in module.modules():
        part.training = bool(torch.rand(()) < 0.7)
        if isinstance(part, nn.BatchNorm1d):
            part.running_mean.normal_()
    return module
