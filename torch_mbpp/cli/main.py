"""Dispatch to a command, and turn errors and warnings into plain lines."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from torch_mbpp import __version__
from torch_mbpp.cli.parsing import parse
from torch_mbpp.config.commands import COMMANDS
from torch_mbpp.errors import InputError, MBPPWarning
from torch_mbpp.workflows.launch import is_first_process, launch


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line. Returns 0, or 1 for bad input, 2 for bad usage and 130 when interrupted."""
    parser = argparse.ArgumentParser(
        prog="mbpp",
        description="Fit and forecast self-exciting processes from counts per interval.",
        epilog="commands:\n" + "\n".join(f"  {name:10}{command.summary}" for name, command in COMMANDS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"torch_mbpp {__version__}")
    parser.add_argument("command", choices=list(COMMANDS), metavar="COMMAND", help="see below, and mbpp COMMAND --help")
    words = list(sys.argv[1:] if arguments is None else arguments)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("default", MBPPWarning)
        try:
            name = parser.parse_args(words[:1] or ["--help"]).command
            launch(parse(name, words[1:]), _say)
        except SystemExit as stop:
            return stop.code if isinstance(stop.code, int) else 1
        except KeyboardInterrupt:
            print("Interrupted. If a fit had finished a batch, add --resume to go on from there.", file=sys.stderr)
            return 130
        except (InputError, OSError) as error:
            print(f"mbpp: error: {error}", file=sys.stderr)
            return 1
    return 0


def _say(text: str) -> None:
    if is_first_process():
        print(text, flush=True)


def _show_warning(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
    if is_first_process():
        print(f"warning: {message}", file=sys.stderr)
