"""What the commands share of the terminal: arguments, the two streams, signals and exit statuses."""

import argparse
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum
from typing import Any, NoReturn, TextIO

from funfer.runtime.errors import FunferError, InferenceError, did_you_mean, printable

_GRACE_SECONDS = 0.4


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
    """Ctrl-C raises `KeyboardInterrupt` inside, and ends the process shortly after if that has not.

    Python runs a handler only between its own instructions, so a thread keeps watch while native code runs.
    """
    usual = signal.default_int_handler
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is not usual:
        yield
        return
    pressed = False

    def interrupt(*_: object) -> None:
        nonlocal pressed
        if not pressed:  # A second press must not break into the tidying up.
            pressed = True
            # In a destructor or a callback from native code, the exception would be printed and dropped.
            sys.unraisablehook = lambda _: None
            raise KeyboardInterrupt

    # Windows can signal through a socket only.
    bell, ear = socket.socketpair()
    bell.setblocking(False)
    threading.Thread(target=_watch, args=(ear,), daemon=True).start()
    earlier = signal.set_wakeup_fd(bell.fileno(), warn_on_full_buffer=False)
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.set_wakeup_fd(earlier)
        bell.close()
        if pressed:
            # Whatever it has become on its way: an extension module that is loading makes it an `ImportError`.
            raise KeyboardInterrupt
        signal.signal(signal.SIGINT, usual)


def _watch(ear: socket.socket) -> None:
    with ear:
        while (heard := ear.recv(1)) != bytes([signal.SIGINT]):
            if not heard:
                return
    time.sleep(_GRACE_SECONDS)
    with suppress(OSError):
        if os.isatty(2):
            os.write(2, b"\r\x1b[K")  # The progress bar had no chance to erase itself.
    os._exit(Status.INTERRUPTED)
