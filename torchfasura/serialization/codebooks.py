"""Which codebook a transmitter has, and a name for it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from torchfasura.scheme import Codebook, Scheme
from torchfasura.scheme.sizes import SCHEMES
from torchfasura.serialization.config import normalise_key
from torchfasura.serialization.fingerprints import fingerprint

SchemeLike = Scheme | str | dict[str, Any] | None
seeded_codebook = lru_cache(maxsize=2)(Codebook)


@dataclass(frozen=True)
class CodebookId:
    """A codebook, known by its seed if that is all there is to it, and else by a digest.

    Two are equal if they stand for the same codebook.
    """

    scheme: Scheme
    seed: int | None
    digest: str | None = None
    held: Codebook | None = field(default=None, compare=False)

    @classmethod
    def of(cls, codebook: Codebook) -> "CodebookId":
        """That of a live codebook, as it is now."""
        scheme, seed, digest = codebook.scheme, codebook.seed, fingerprint(codebook)
        if seed is not None and digest == _seeded_fingerprint(scheme, seed):
            return cls(scheme, seed, held=codebook)
        return cls(scheme, None, digest, codebook)

    def codebook(self) -> Codebook:
        """The object that it came from, or else the seeded one that experiments share."""
        return seeded_codebook(self.scheme, self.seed) if self.held is None else self.held

    def __str__(self) -> str:
        if self.seed is None:
            return codebook_name({0: self})
        return f"{scheme_name({0: self.scheme})}, seed {self.seed}"


def choose_codebook(
    default: CodebookId,
    scheme: Scheme | None = None,
    seed: int | None = None,
    codebook: CodebookId | None = None,
) -> CodebookId:
    """The codebook to use, given what the caller has named. Experiments and training all ask here.

    Args:
        default: The codebook if nothing is named: that of the receiver or its checkpoint, or else
            the command's default.
        scheme: A named scheme. It replaces the default's, and keeps the default's seed.
        seed: A named seed. It replaces the default's, and keeps the default's scheme.
        codebook: A named codebook. It wins over all else, unless `scheme` is another than its own.
    """
    scheme = scheme or (codebook or default).scheme
    if codebook is not None and scheme == codebook.scheme:
        return codebook
    if scheme == default.scheme and seed in (None, default.seed):
        return default
    return CodebookId(scheme, (default.seed or 0) if seed is None else seed)


def codebook_name(by_load: Mapping[int, CodebookId], spelled: SchemeLike = None) -> str:
    """The scheme and any seed but 0, or else the codebook's class and the start of its digest.

    Args:
        by_load: The codebook for each number of users.
        spelled: What the user called the scheme, which is kept where it fits.
    """
    first = next(iter(by_load.values()))
    if (held := first.held) is None or first.seed is not None:
        schemes = {users: each.scheme for users, each in by_load.items()}
        return scheme_name(schemes, spelled) + f", seed {first.seed}" * bool(first.seed)
    if held.is_stock:
        return f"codebook {held.checksum()[:8]}"
    kind = "codebook" if type(held) is Codebook else type(held).__name__
    return f"{kind} {str(first.digest)[:8]}"


def scheme_name(by_load: Mapping[int, Scheme], spelled: SchemeLike = None) -> str:
    """The nearest named scheme, and the fields that differ from it at any of these loads."""
    names = sorted(SCHEMES, key=lambda name: name != str(spelled).lower())
    changes = {name: _changes(by_load, name) for name in names}
    name = min(changes, key=lambda name: len(changes[name]))
    listed = ", ".join(f"{key}={value}" for key, value in sorted(changes[name].items()))
    return f"{name} ({listed})" if listed else name


def resolve_scheme(given: SchemeLike, users: int) -> Scheme:
    """A scheme from its name, or from a mapping of its fields."""
    if isinstance(given, Scheme):
        return given
    if isinstance(given, dict):
        fields = {normalise_key(key): value for key, value in given.items()}
        # Empty stands for the default, but None is also a value that this field can take.
        fields = {k: v for k, v in fields.items() if v is not None or k == "design_snr_db"}
        return Scheme.named(str(fields.pop("name", "paper")), users, **fields)
    return Scheme.named(given or "paper", users)


def _changes(by_load: Mapping[int, Scheme], name: str) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    for users, scheme in by_load.items():  # a named scheme's fields depend on the load
        ours, named = vars(scheme), vars(Scheme.named(name, users))
        changes |= {key: ours.get(key) for key in ours | named if ours.get(key) != named.get(key)}
    return changes


@lru_cache(maxsize=16)
def _seeded_fingerprint(scheme: Scheme, seed: int) -> str:
    return fingerprint(Codebook(scheme, seed))
