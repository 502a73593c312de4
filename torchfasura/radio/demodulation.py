"""A time-domain recording, read as frames on its OFDM grid."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from torch import Tensor

from torchfasura.files.recordings import Recording
from torchfasura.scheme import ResourceGrid


@dataclass(frozen=True)
class Demodulated(Recording):
    """A `Recording` of time-domain OFDM, which yields each frame demodulated, as `[n, M]`.

    Make one as `Demodulated(**vars(recording), grid=grid)`. Its `length` and `offset` count time
    samples, and `length` must be `grid.waveform_length`. Each antenna's mean is removed first.

    Attributes:
        grid: The OFDM numerology.
        conjugate: Conjugate the time samples first. `decode_recording` replaces this by its own
            argument.
    """

    grid: ResourceGrid = field(default_factory=ResourceGrid)
    conjugate: bool = False

    def __iter__(self) -> Iterator[Tensor]:
        for frame in super().__iter__():
            # A radio's DC offset would fall on one subcarrier, and the mean holds little signal.
            frame = frame - frame.mean(0)
            yield self.grid.demodulate(frame.conj_physical() if self.conjugate else frame)
