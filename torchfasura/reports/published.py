"""Published curves of required Eb/N0 at n = 3200, B = 100 and M = 50. They are quoted, not ours."""

from typing import NamedTuple

ANTENNAS = 50


class Published(NamedTuple):
    """One published curve of thresholds.

    Attributes:
        name: The name of the scheme.
        credit: Its authors.
        target: The P_e that the thresholds meet.
        ebn0_db: The threshold in dB, by number of users.
    """

    name: str
    credit: str
    target: float
    ebn0_db: dict[int, float]


def _by_hundreds(*ebn0_db: float) -> dict[int, float]:
    """Pair eight thresholds with K = 100, 200, ..., 800."""
    return dict(zip(range(100, 900, 100), ebn0_db, strict=True))


# Ahmadi and Duman's curve is as in the SPCOM 2022 slides of Gkagkos, Narayanan, Chamberland and
# Georghiades. The others are as in those authors' paper (SPAWC 2022, arXiv 2202.11042).
PUBLISHED = (
    Published(
        "FASURA",
        "Gkagkos et al.",
        0.05,
        _by_hundreds(-12.3, -12.0, -11.65, -11.3, -10.9, -10.2, -9.5, -8.5),
    ),
    Published(
        "no NOPICE",
        "Gkagkos et al.",
        0.05,
        _by_hundreds(-12.0, -11.65, -11.25, -10.8, -10.35, -9.65, -8.85, -7.7),
    ),
    Published(
        "pilot-based",
        "Fengler et al.",
        0.05,
        _by_hundreds(-11.97, -11.15, -10.26, -9.12, -7.85, -6.07, -3.28, 1.29),
    ),
    Published(
        "orthogonal pilots",
        "Ahmadi, Duman",
        0.05,
        _by_hundreds(-11.35, -11.05, -10.8, -10.25, -9.8, -8.9, -7.85, -6.0),
    ),
    Published(
        "tensor-based",
        "Decurninge et al.",
        0.1,
        {100: -7.0, 200: -7.0, 300: -6.5, 500: -6.0, 650: -6.0},
    ),
)
