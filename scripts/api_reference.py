"""Build the API reference from the docstrings: python scripts/api_reference.py FOLDER"""

import sys
import warnings
from pathlib import Path

import pdoc

import torchfasura

PUBLIC = (
    "functional scheme channel receiver stages learned rivals metrics radio experiments reports "
    "training files polar"
)


def build(folder: Path) -> None:
    """Show the names in each package's `__all__`. Any warning of pdoc's is an error."""
    for name in torchfasura.__all__:
        getattr(torchfasura, name)  # they load on first use, and pdoc would not see them
    modules = [f"torchfasura.{name}" for name in PUBLIC.split()]
    pdoc.render.configure(docformat="google", show_source=False, search=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", module="pdoc")
        pdoc.pdoc("torchfasura", *modules, output_directory=folder)


if __name__ == "__main__":
    build(Path(sys.argv[1]))
