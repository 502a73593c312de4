"""The `torchfasura` command. This module imports nothing heavy, so that `--help` is instant."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from torchfasura import __version__
from torchfasura.errors import InputError, unknown

COMMANDS = {
    "simulate": ("experiments", "measure a receiver's error rates at one Eb/N0"),
    "sweep": ("experiments", "measure a grid, or search for the Eb/N0 that meets a target"),
    "compare": ("experiments", "compare receivers on the same frames"),
    "diagnose": ("experiments", "show where errors and time come from"),
    "plot": ("figures", "draw result files over the published curves"),
    "train": ("training", "train a detector or a refiner"),
    "encode": ("signals", "turn messages into waveforms"),
    "decode": ("signals", "turn a recording into messages"),
    "codebook": ("signals", "export the codebook"),
}
INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Bad input gives one line and status 2."""
    name, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    try:
        if name in ("-h", "--help"):
            print(_usage())
        elif name == "--version":
            print(__version__)
        elif name not in COMMANDS:
            raise unknown("command", name, COMMANDS)
        else:
            return int(getattr(import_module(f"{__name__}.{COMMANDS[name][0]}"), name)(rest) or 0)
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError, FloatingPointError, MemoryError) as error:
        print(f"torchfasura: error: {' '.join(str(error).split())}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return 0


def _usage() -> str:
    commands = "\n".join(f"  {name:10}{summary}" for name, (_, summary) in COMMANDS.items())
    return (
        "usage: torchfasura COMMAND [options]\n\n"
        "FASURA and learned receivers for massive-MIMO unsourced random access.\n\n"
        f"commands:\n{commands}\n\n`torchfasura COMMAND --help` lists a command's options."
    )
