"""The `funfer` command.

Each command is a module with `declare(parser)` and `execute(arguments) -> status`. It imports the compiler and NumPy
inside `execute`, so that `--help` and a wrong command line are answered at once.
"""

import argparse
import gc
import io
import os
import sys
from collections.abc import Sequence

import funfer
from funfer.cli import build, check, run, show, verify
from funfer.cli.arguments import Parser, UsageError
from funfer.cli.console import Status, complain, emit, status_of
from funfer.cli.interrupts import interruptible
from funfer.runtime.errors import FunferError, printable

_COMMANDS = {"run": run, "check": check, "build": build, "show": show, "verify": verify}

_EPILOG = """\
example:
  funfer run league.fun --data league.csv

exit status:
  0  an answer
  1  a fault in the model, the data or a file; a stale module; a disagreement under verify
  2  a wrong command line
  3  no answer: impossible observations, an engine that cannot run the model, or a limit
"""


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        # The process is ours. Starting makes many objects and little garbage, so frequent collections only cost time.
        gc.set_threshold(100_000)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with interruptible():
            return _dispatch(argv)
    except FunferError as error:
        complain(str(error))
        return status_of(error)
    except KeyboardInterrupt:
        return Status.INTERRUPTED
    except BrokenPipeError:
        return Status.CLOSED_PIPE
    except MemoryError:
        complain("error: there is not enough memory for this model and data")
        return Status.NO_ANSWER
    except Exception as error:
        if os.environ.get("FUNFER_TRACEBACK"):
            raise
        complain(printable(f"internal error: {type(error).__name__}: {error}"))
        complain("hint: this is a fault in Funfer; set FUNFER_TRACEBACK=1 for the details to report")
        return Status.INTERNAL


def _dispatch(argv: Sequence[str] | None) -> int:
    parser = Parser(prog="funfer", description="Compile and run models in the language Fun.", epilog=_EPILOG)
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version and exit")
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    for name, module in _COMMANDS.items():
        module.declare(commands.add_parser(name, help=module.SUMMARY, description=module.__doc__))
    try:
        arguments, unknown = parser.parse_known_args(argv)
        command = commands.choices[arguments.command]
        if unknown:
            command.reject(unknown)
        try:
            return int(_COMMANDS[arguments.command].execute(arguments))
        except UsageError as error:
            command.error(str(error))
    except SystemExit as stop:
        return int(stop.code or 0)


class _Version(argparse.Action):
    """argparse's own action needs the version beforehand, and looking it up is slow."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object) -> None:
        emit(f"funfer {funfer.__version__}\n")
        parser.exit()
