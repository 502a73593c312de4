"""What decides a frame's counts beyond the configuration: our revisions, and the caller's code.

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
"""The revision of all receivers, of blind operation, and of each class with its subclasses.

Anything that is not listed has revision 1.
"""

_PACKAGE = Path(__file__).parents[2]


def source_digest() -> str:
    """Hash our source files and the version of Python, on both of which fingerprints depend."""
    texts = sorted(path.read_bytes().replace(b"\r\n", b"\n") for path in _PACKAGE.rglob("*.py"))
    return hashlib.sha256(b"".join(texts) + bytes(sys.version_info[:2])).hexdigest()[:16]


# This is taken on import, while the files on disk are still those that were loaded.
SOURCE_DIGEST = source_digest()


def describe_code(
    parts: Mapping[str, nn.Module],
    live: Container[str],
    blind: bool,
    schemes: Iterable[Scheme] = (),
) -> dict[str, int | str]:
    """Return the revisions above 1 that apply, and a fingerprint of each part that needs one.

    A part needs a fingerprint if it came as an object, holds channel data or runs foreign code.

    Args:
        parts: The stages by slot, the channel's effects, and any receiver or codebook object.
        live: The names of the parts that came as objects, which no configuration fully describes.
        blind: Whether the receiver is told neither the number of users nor the noise variance.
        schemes: The schemes on which the receiver is measured.
    """
    modules = (module for part in parts.values() for module in part.modules())
    in_use = {kind.__name__ for item in (*modules, *schemes) for kind in type(item).__mro__}
    in_use.add("everything")
    if blind:
        in_use.add("blind")
    description: dict[str, int | str] = {
        f"revision of {name}": revision
        for name, revision in REVISIONS.items()
        if name in in_use and revision > 1
    }
    for name, part in parts.items():
        holds_data = isinstance(part, Effect) and any(True for _ in part.buffers())
        if name in live or holds_data or foreign_packages(part):
            description[name] = fingerprint(part)
    return description
