"""Build the API reference from the docstrings: python scripts/api_reference.py FOLDER"""

import pkgutil
import sys
import warnings
from pathlib import Path

import pdoc

import torchfasura

HIDDEN = ("torchfasura.__main__", "torchfasura.cli", "torchfasura.kernels.")


def build(folder: Path) -> None:
    """Any warning of pdoc's is an error."""
    for name in torchfasura.__all__:
        getattr(torchfasura, name)  # they load on first use, and pdoc would not see them
    found = pkgutil.walk_packages(torchfasura.__path__, "torchfasura.")
    modules = [module.name for module in found if not module.name.startswith(HIDDEN)]
    pdoc.render.configure(docformat="google", show_source=False, search=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", module="pdoc")
        # The packages list classes in `__all__`, so pdoc would not find their modules itself.
        warnings.filterwarnings("ignore", "The module specification .* adds a module named")
        pdoc.pdoc("torchfasura", *modules, output_directory=folder)


if __name__ == "__main__":
    build(Path(sys.argv[1]))
