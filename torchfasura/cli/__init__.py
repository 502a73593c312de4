"""The `torchfasura` command. This module imports nothing heavy, so that `--help` is instant."""

import os
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module

from torchfasura import __version__
from torchfasura.core.errors import MEMORY_ADVICE, InputError, is_out_of_memory, unknown_name_error

COMMANDS = {
    "simulate": ("experiments", "measure a receiver's error rates at one Eb/N0"),
    "sweep": ("experiments", "measure a grid, or search for the Eb/N0 that meets a target"),
    "compare": ("experiments", "compare receivers on the same frames"),
    "scorecard": ("experiments", "run receivers beside ours in fixed scenarios, with their cost"),
    "diagnose": ("experiments", "show where errors and time come from"),
    "predict": ("experiments", "predict a scheme's threshold, without simulating"),
    "check": ("experiments", "check that a GPU decodes what the CPU does, and time it"),
    "plot": ("figures", "draw result files over the published curves"),
    "train": ("training", "train the stages of a receiver"),
    "encode": ("signals", "turn messages into waveforms"),
    "decode": ("decoding", "turn a recording into messages"),
    "codebook": ("signals", "export the codebook"),
}
INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    name, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    return exit_status(lambda: _dispatch(name, rest))


def exit_status(command: Callable[[], object]) -> int:
    """Run `command`. Bad input gives one line and status 2, and no traceback."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = command()
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (InputError, OSError, FloatingPointError) as error:
        note(f"error: {error}")
        return 2 if isinstance(error, InputError) else 1
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        note(f"error: out of memory: {MEMORY_ADVICE}")
        return 1
    return status if isinstance(status, int) else 0


def note(text: object) -> None:
    """Tell the user something, in one line and apart from the output."""
    print("torchfasura:", *str(text).split(), file=sys.stderr)


def _show_warning(message: object, *_: object, **__: object) -> None:
    note(f"warning: {message}")


def _dispatch(name: str, arguments: Sequence[str]) -> object:
    if name in ("-h", "--help", "--version"):
        return print(__version__ if name == "--version" else _usage())
    if name not in COMMANDS:
        raise unknown_name_error("command", name, COMMANDS)
    return getattr(import_module(f"{__name__}.{COMMANDS[name][0]}"), name)(arguments)


def _usage() -> str:
    commands = "\n".join(f"  {name:10}{summary}" for name, (_, summary) in COMMANDS.items())
    return (
        "usage: torchfasura COMMAND [options]\n\n"
        "FASURA and learned receivers for massive-MIMO unsourced random access.\n\n"
        f"commands:\n{commands}\n\n`torchfasura COMMAND --help` lists a command's options."
    )
