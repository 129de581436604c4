"""The `sable` command: parsing and printing only.

Each command is a module with `configure(parser)` and `run(arguments) -> exit code`. Its
docstring is its help, and `_COMMANDS` has a row for it. Only the chosen one is imported.
"""

import argparse
import contextlib
import importlib
import io
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import sable

__all__ = ["main"]

_COMMANDS = {
    "solve": "solve a grid's power flow, once or in many scenarios",
    "n1": "find the outages that cause overloads or voltage violations",
    "margin": "find the distance to voltage collapse, hosting capacity or a transfer limit",
    "opf": "find the cheapest dispatch, or the least redispatch, that meets every limit",
    "train": "learn the AC optimal power flow of a case",
    "dataset": "write sampled power flows or optima as a graph data set",
    "predict": "apply a trained model to a file of scenarios",
    "save": "convert a grid to a MATPOWER file, with any added equipment",
    "info": "describe a grid without solving it",
    "cases": "list the grids that can be loaded by name",
    "doctor": "report versions and devices, and check each GPU",
}

_EXAMPLES = """examples:
  sable solve demo
  sable solve demo --samples 1000 --report study.html
  sable n1 demo
  sable solve --help

demo is a small grid that comes with Sable. For your own grid, give its file instead."""

_NO_ANSWER = 1
_BAD_INPUT = 2
_INTERRUPTED = 130
_BROKEN_PIPE = 141
_TERMINATED = 143


class _Terminated(KeyboardInterrupt):
    """SIGTERM, as a batch system sends it. It unwinds like Ctrl-C, so nothing is left behind."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label may not fit the locale
    try:
        arguments = _parse(words or ["--help"])
        with warnings.catch_warnings(), _unwinding_on_sigterm():
            warnings.showwarning = _show_warning
            code: int = arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes at exit
        return _BROKEN_PIPE
    except (sable.SableError, OSError, MemoryError) as error:
        _show_ending(f"error: {str(error) or 'out of memory'}", error)
        return _NO_ANSWER if isinstance(error, sable.ConvergenceError) else _BAD_INPUT
    except _Terminated as request:
        _show_ending("terminated", request)
        return _TERMINATED
    except KeyboardInterrupt as interrupt:
        _show_ending("interrupted", interrupt)
        return _INTERRUPTED
    return code


@contextlib.contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    def unwind(*_: Any) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)  # a second one ends the process at once
        # A call to Dask that is cut short may fail later in its own thread, and log a traceback.
        logging.getLogger("tornado.application").disabled = True
        raise _Terminated

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, unwind)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _parse(words: list[str]) -> argparse.Namespace:
    arguments, unknown = _parser(words[0]).parse_known_args(words)
    if unknown:  # argparse would show the usage of `sable`, not that of the command
        arguments.refuse(f"unrecognized arguments: {' '.join(unknown)}")
    return arguments


def _parser(chosen: str) -> argparse.ArgumentParser:
    layout: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = argparse.ArgumentParser("sable", description=sable.__doc__, epilog=_EXAMPLES, **layout)
    parser.add_argument("--version", action="version", version=f"sable {sable.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        # An abbreviated flag would stop working as soon as a later release adds a similar one.
        command = commands.add_parser(name, help=summary, allow_abbrev=False, **layout)
        command.set_defaults(refuse=command.error)
        if name == chosen:
            module = importlib.import_module(f"sable.cli.{name}")
            command.description = module.__doc__
            module.configure(command)
            command.set_defaults(run=module.run)
    return parser


def _show_ending(message: str, cause: BaseException) -> None:
    print(f"sable: {message}", *getattr(cause, "__notes__", ()), sep="; ", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"sable: warning: {message}", file=sys.stderr)
