"""What made a frame's counts, beyond the configuration: which revision of our code, and whose else.

Raise a revision whenever a change can alter some frame's messages by more than rounding.
"""

import hashlib
from collections.abc import Container, Iterable, Mapping
from pathlib import Path

from torch import nn

from torchfasura.building.fingerprints import fingerprint, foreign_packages
from torchfasura.channel import Effect
from torchfasura.scheme import Scheme

REVISIONS = {"everything": 1, "blind": 2, "UnfoldedRefiner": 2, "CoupledScheme": 2}
"""Of all receivers, of blind operation, and of a class with its subclasses. Any other is 1."""

REVIEWED_SOURCE = "335f830a4458a94d"
"""The source for which `REVISIONS` holds. A copy that was edited is known by its own digest."""

_PACKAGE = Path(__file__).parents[1]
_DECIDING = "core kernels polar scheme stages learned channel rivals building receiver metrics"


def source_digest() -> str:
    """Of the source files that make frames and decode them."""
    paths = [path for name in _DECIDING.split() for path in (_PACKAGE / name).rglob("*.py")]
    paths.append(_PACKAGE / "experiments" / "genies.py")
    texts = sorted(path.read_bytes().replace(b"\r\n", b"\n") for path in paths)
    return hashlib.sha256(b"".join(texts)).hexdigest()[:16]


_SOURCE = source_digest()  # on import, while the files are still those that were loaded


def maker(
    parts: Mapping[str, nn.Module],
    live: Container[str],
    blind: bool,
    schemes: Iterable[Scheme] = (),
) -> dict[str, int | str]:
    """What tells these stages and effects from others. It is empty for the first release's own.

    Args:
        parts: The stages by slot, and the channel's effects.
        live: Those that came as objects, and so may hold what no configuration says.
        blind: Whether the receiver is told neither the number of users nor the noise variance.
        schemes: Those on which the receiver is measured.
    """
    modules = (module for part in parts.values() for module in part.modules())
    used = {
        "everything",
        *["blind"] * blind,
        *(c.__name__ for each in (*modules, *schemes) for c in type(each).__mro__),
    }
    found: dict[str, int | str] = {
        f"revision of {k}": n for k, n in REVISIONS.items() if k in used and n > 1
    }
    if _SOURCE != REVIEWED_SOURCE:
        found["torchfasura's source"] = _SOURCE
    for name, part in parts.items():
        holds_data = isinstance(part, Effect) and any(True for _ in part.buffers())
        if name in live or holds_data or foreign_packages(part):
            found[name] = fingerprint(part)
    return found
