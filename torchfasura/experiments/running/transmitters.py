"""Choosing the codebook on which each receiver of an experiment is measured."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

from torchfasura.core.errors import InputError
from torchfasura.scheme import Codebook, Scheme
from torchfasura.serialization.codebooks import (
    CodebookId,
    SchemeLike,
    choose_codebook,
    resolve_scheme,
)
from torchfasura.serialization.recipes import Recipe


class NamedTransmitter(NamedTuple):
    """The transmitter that the caller asked for. None leaves a choice to the receivers.

    Attributes:
        scheme: The scheme, or its name or fields.
        seed: The seed of the codebook.
        codebook: A whole codebook, in place of the scheme and the seed.
    """

    scheme: SchemeLike
    seed: int | None
    codebook: Codebook | None


class TransmitterChoice:
    """Chooses one codebook for all receivers of an experiment, unless some differ on purpose.

    1. A transmitter that the caller names wins. A receiver object is never changed, so its
       codebook must agree.
    2. Otherwise a receiver object or a checkpoint keeps its own codebook, and the other receivers
       take the first such codebook.
    3. A rival, or a receiver file with a `scheme`, keeps that scheme beside other receivers.
    """

    def __init__(self, recipes: Sequence[Recipe], named: NamedTransmitter) -> None:
        self.named = named
        self.named_codebook = None if named.codebook is None else CodebookId.of(named.codebook)
        self.is_named = named.scheme is not None or named.codebook is not None
        receivers = [recipe for recipe in recipes if not recipe.is_system]
        if self.is_named and not receivers:
            warnings.warn(
                f"{recipes[0].name} is a whole scheme, and sends its own signals: the scheme or "
                "codebook that was named is not used",
                stacklevel=1,
            )
        if self.named_codebook and named.seed not in (None, 0, self.named_codebook.seed):
            warnings.warn(
                f"the codebook that was named is used, and not that of seed {named.seed}",
                stacklevel=1,
            )
        self.all_have_schemes = all(recipe.scheme is not None for recipe in receivers)
        # An old checkpoint knows only its scheme, so it goes after those that know more.
        receivers.sort(key=_knows_only_its_scheme)
        self.own_codebooks: dict[str, CodebookId] = {}
        for recipe in receivers:
            if own := self._own_codebook_of(recipe):
                self.own_codebooks[recipe.name] = own

    def codebook_id(self, recipe: Recipe, users: int) -> CodebookId:
        """Return the identity of the codebook on which `recipe` is measured with `users` users."""
        own = self.own_codebooks.get(recipe.name)
        scheme = self._named_scheme(recipe, users)
        default = own or next(iter(self.own_codebooks.values()), None)
        default = default or CodebookId(resolve_scheme(None, users), 0)
        if scheme and scheme != default.scheme and recipe.scheme is not None and own is None:
            default = CodebookId(scheme, 0)  # A rival scheme takes no other receiver's seed.
        chosen = choose_codebook(default, scheme, self.named.seed, self.named_codebook)
        if recipe.codebook is not None and chosen != own:
            raise InputError(
                f"the receiver {recipe.name!r} has its own codebook ({own}), and is measured as it "
                f"is, so not on the one named ({chosen}): name none, or make it anew with "
                "Receiver.preset(receiver, codebook)"
            )
        return own if own and own == chosen else chosen

    def _own_codebook_of(self, recipe: Recipe) -> CodebookId | None:
        """Return the codebook that a receiver object or its checkpoint brings, if any.

        An old checkpoint knows only its scheme, and takes another receiver's codebook for it.
        """
        if recipe.codebook is not None:
            return CodebookId.of(recipe.codebook)
        if self.named_codebook or recipe.codebook_checkpoint is None:
            return None
        own = recipe.codebook_checkpoint.codebook_id
        same_scheme = (other for other in self.own_codebooks.values() if other.scheme == own.scheme)
        return next(same_scheme, own) if _knows_only_its_scheme(recipe) else own

    def _named_scheme(self, recipe: Recipe, users: int) -> Scheme | None:
        """Return the scheme that was named for the experiment or for this receiver, or None."""
        named = (
            self.named_codebook.scheme
            if self.named_codebook
            else resolve_scheme(self.named.scheme, users)
        )
        if recipe.scheme is None:
            return named if self.is_named else None
        own = resolve_scheme(recipe.scheme, users)
        both_dft = own.pilots == named.pilots == "dft"
        if not self.is_named or not (both_dft or self.all_have_schemes):
            return own
        if own != named and own.pilots != "dft":
            warnings.warn(
                f"{recipe.name} runs on the scheme that was named, and not on its own", stacklevel=1
            )
        return named


def _knows_only_its_scheme(recipe: Recipe) -> bool:
    """Return True if the recipe's checkpoint names a scheme, but not which codebook of it."""
    return recipe.codebook_checkpoint is not None and not recipe.codebook_checkpoint.knows_codebook
