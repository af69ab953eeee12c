"""What the commands share of the terminal: arguments, the two streams, signals and exit statuses."""

import argparse
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum
from typing import Any, NoReturn, TextIO

from funfer.runtime.errors import FunferError, InferenceError, did_you_mean, printable


class Status(IntEnum):
    ANSWERED = 0
    FAULT = 1
    USAGE = 2
    NO_ANSWER = 3
    INTERNAL = 70
    # As a shell reports death by SIGINT and by SIGPIPE.
    INTERRUPTED = 130
    CLOSED_PIPE = 141


class UsageError(Exception):
    """A wrong command line that argparse cannot see."""


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a later option shares its prefix.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def print_help(self, file: object = None) -> None:
        emit(self.format_help())

    def error(self, message: str) -> NoReturn:
        complain(printable(f"{self.prog}: error: {message}") + f"\nhint: see `{self.prog} --help`")
        self.exit(Status.USAGE)

    def reject(self, unknown: list[str]) -> NoReturn:
        word = unknown[0]
        if not word.startswith("-"):
            self.error(f"unexpected argument `{word}`")
        near = did_you_mean(word.partition("=")[0], self._option_string_actions)
        self.error(f"there is no option `{word}`" + (f"; {near}" if near else ""))


def declare_questions(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("questions, as Fun expressions over the result's names; both repeat")
    group.add_argument("--given", action="append", default=[], metavar="EXPR", help="observe this as well")
    group.add_argument("--prob", action="append", default=[], metavar="EXPR", help="report this one's probability")


def status_of(error: FunferError) -> Status:
    return Status.NO_ANSWER if isinstance(error, InferenceError) else Status.FAULT


def emit(text: str) -> None:
    """Writes to standard output."""
    try:
        _write(sys.stdout, text)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise FunferError(f"cannot write to standard output: {error.strerror}") from None


def complain(text: str) -> None:
    """Writes a line to standard error, if anyone is listening."""
    with suppress(OSError):
        _write(sys.stderr, text + "\n")


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        raise BrokenPipeError
    try:
        stream.write(text)
        stream.flush()
    except OSError:
        # Python flushes once more as it exits, and would print that failure itself.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        raise


@contextmanager
def interruptible() -> Iterator[None]:
    """Lets Ctrl-C end the process at once. Python's own handler would wait for native code to return."""
    usual = signal.default_int_handler
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is not usual:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
