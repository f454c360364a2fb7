"""Dispatch to a command, and turn errors and warnings into plain lines."""

import argparse
import atexit
import gc
import importlib
import io
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch_mbpp import __version__
from torch_mbpp.cli.parsing import parse
from torch_mbpp.config.commands import COMMANDS
from torch_mbpp.errors import InputError, MBPPWarning
from torch_mbpp.workflows.launch import is_first_process, launch


class _Terminated(KeyboardInterrupt):
    """SIGTERM, as a scheduler sends it, stops a run in the way of Ctrl-C."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line. Returns 0, or 1 for bad input, 2 for bad usage, 130 after Ctrl-C and 143 after SIGTERM."""
    parser = argparse.ArgumentParser(
        prog="mbpp",
        description="Fit and forecast self-exciting processes from counts per interval.",
        epilog="commands:\n" + "\n".join(f"  {name:10}{command.summary}" for name, command in COMMANDS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"torch_mbpp {__version__}")
    parser.add_argument("command", choices=list(COMMANDS), metavar="COMMAND", help="see below, and mbpp COMMAND --help")
    words = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # As on stderr, a letter that the terminal's encoding lacks is escaped.
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(), _stopping_on_sigterm():
        warnings.showwarning = _show_warning
        warnings.simplefilter("default", MBPPWarning)
        try:
            name = parser.parse_args(words[:1] or ["--help"]).command
            settings, config = parse(name, words[1:])
            if arguments is None and name != "download":
                _load_libraries()
            launch(settings, partial(print, flush=True), config)
        except SystemExit as stop:
            return stop.code if isinstance(stop.code, int) else 1
        except KeyboardInterrupt as stop:
            print("Interrupted. If a fit had finished a batch, add --resume to go on from there.", file=sys.stderr)
            return 143 if isinstance(stop, _Terminated) else 130
        except (InputError, OSError) as error:
            print(f"mbpp: error: {error}", file=sys.stderr)
            return 1
    return 0


def _load_libraries() -> None:
    """Where the process is our own, spare the collector the libraries' objects, which never become garbage."""
    gc.disable()
    try:
        for name in ("pandas", "torch_mbpp.workflows.estimation"):
            importlib.import_module(name)
    finally:
        gc.freeze()
        gc.enable()
    atexit.register(gc.freeze)


@contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    def stop(*place: Any) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():  # No other may handle signals.
        yield
        return
    before = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)


def _show_warning(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
    if is_first_process():
        print(f"warning: {message}", file=sys.stderr)
