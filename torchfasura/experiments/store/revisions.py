"""What made a frame's counts, beyond the configuration: which revision of our code, and whose else.

Raise a revision whenever a change can alter some frame's messages by more than rounding.
`tests/test_decisions.py` says which.
"""

import hashlib
import sys
from collections.abc import Container, Iterable, Mapping
from pathlib import Path

from torch import nn

from torchfasura.channel import Effect
from torchfasura.scheme import Scheme
from torchfasura.serialization.fingerprints import fingerprint
from torchfasura.serialization.user_code import foreign_packages

REVISIONS = {"everything": 1, "blind": 4, "UnfoldedRefiner": 4, "CoupledScheme": 3}
"""Of all receivers, of blind operation, and of a class with its subclasses. Any other is 1."""

_PACKAGE = Path(__file__).parents[2]


def source_digest() -> str:
    """Of all our source files and the version of Python, on both of which fingerprints depend."""
    texts = sorted(path.read_bytes().replace(b"\r\n", b"\n") for path in _PACKAGE.rglob("*.py"))
    return hashlib.sha256(b"".join(texts) + bytes(sys.version_info[:2])).hexdigest()[:16]


SOURCE = source_digest()  # on import, while the files are still those that were loaded


def maker(
    parts: Mapping[str, nn.Module],
    live: Container[str],
    blind: bool,
    schemes: Iterable[Scheme] = (),
) -> dict[str, int | str]:
    """What tells these stages and effects from others. It is empty for the first release's own.

    Args:
        parts: The stages by slot, the channel's effects, and any live receiver or codebook.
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
    for name, part in parts.items():
        holds_data = isinstance(part, Effect) and any(True for _ in part.buffers())
        if name in live or holds_data or foreign_packages(part):
            found[name] = fingerprint(part)
    return found
