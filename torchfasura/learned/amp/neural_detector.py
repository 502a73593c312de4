"""The neural detector: the unfolded one, then a network that rescores its shortlist."""

import torch
from torch import Tensor, nn

from torchfasura.core.tensors import energy, power
from torchfasura.learned.amp.detector import PilotState, UnfoldedDetector
from torchfasura.learned.amp.parts import Correction, bounded
from torchfasura.learned.amp.priors import RayleighPrior
from torchfasura.learned.amp.selective_prior import Adaptive
from torchfasura.scheme import despread
from torchfasura.stages import Candidates, Round, data_energy

STATISTICS, CONTEXT = 7, 4
NATS = 4.0  # of correction for a network output of 1
TINY = 1e-12


class NeuralDetector(UnfoldedDetector):
    """`UnfoldedDetector`, followed by a network that corrects each candidate's logit.

    The network sees statistics of the candidate's pilot, of the data that arrives from the pilot's
    direction, and a mean over all candidates. It is permutation-equivariant (a Deep Set).
    Untrained, it corrects nothing.

    Args:
        layers: Iterations of MMV-AMP before the network.
        adaptive: Estimate the users' gains and the antennas' covariance, too. With `auto`, do so
            only in frames that do not show the paper's channel.
        width: Units in each of the network's two hidden layers.
        prior: A `RayleighPrior` or an object of a subclass, in place of `adaptive`.
    """

    def __init__(
        self,
        layers: int = 8,
        adaptive: Adaptive = False,
        width: int = 32,
        *,
        prior: RayleighPrior | None = None,
    ) -> None:
        super().__init__(layers, adaptive, prior=prior)
        self.rescore = Correction(STATISTICS + CONTEXT, width, 1)
        self.summarise = nn.Linear(STATISTICS, CONTEXT)

    @property
    def width(self) -> int:
        """Units in each of the network's two hidden layers."""
        return self.rescore.width

    def score(self, round: Round, shortlist: Candidates, state: PilotState) -> Tensor:
        """The last layer's logits `[..., C]` plus the network's correction, in nats."""
        statistics = _statistics(round, shortlist, state)
        own = bounded(statistics)
        summaries = self.summarise(own.to(self.summarise.weight.dtype)).to(own.dtype).tanh()
        weights = (state.logits.sigmoid() * shortlist.valid).unsqueeze(-1)
        context = (weights * summaries).sum(-2, True) / (1 + weights.sum(-2, True))
        return state.logits + NATS * self.rescore([*statistics, *context.unbind(-1)]).squeeze(-1)


def _statistics(round: Round, shortlist: Candidates, state: PilotState) -> list[Tensor]:
    scheme, data = round.scheme, round.data_residual
    level = power(data).mean((-2, -1)).unsqueeze(-1) + TINY
    snr = state.precision.mean(-1)
    strength = (power(state.matched) / state.precision).mean(-1)

    # A user's data arrives from the direction of its pilot. A false candidate's does not.
    direction = state.belief.restore(state.matched)
    along = energy(despread(round.spreading(shortlist), direction, data))
    everything = ((direction @ (data.mH @ data)) * direction.conj()).real.sum(-1) + TINY
    coherent = along * scheme.spreading_length / (scheme.symbol_energy * everything) - 1
    expected = scheme.symbol_energy * round.antennas * snr / (1 + snr) / level

    samples = scheme.symbols * round.antennas
    incoherent = data_energy(round.codebook, shortlist.indices, data)
    incoherent = incoherent / (samples * scheme.symbol_energy * level) - 1
    root = scheme.symbols**0.5
    # Each feature is scaled to be of order one.
    return [
        state.logits / 6,
        (strength - 1) * round.antennas**0.5 / 4,
        snr.log(),
        coherent * root / 2,
        expected * root / 4,
        incoherent * samples**0.5 / 2,
        torch.log(level / round.noise_variance.unsqueeze(-1) + TINY),
    ]
