"""Keeps programs working that use the names of an earlier release.

An old name gives a `DeprecationWarning` with the new one, and then does what the new one does.

- `old_names` is the table of the modules that moved and of their names that changed.
- `finder` lets Python import by that table.
- The two decorators mark a renamed argument or attribute where it is defined.
"""

from torchfasura._compat.decorators import renamed_arguments, renamed_attributes

__all__ = ["renamed_arguments", "renamed_attributes"]
