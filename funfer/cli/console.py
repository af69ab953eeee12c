"""What a command says: the two streams, and its exit status."""

import os
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from enum import IntEnum
from typing import TextIO

from funfer.runtime.errors import FunferError, InferenceError, printable


class Status(IntEnum):
    ANSWERED = 0
    FAULT = 1
    USAGE = 2
    NO_ANSWER = 3
    INTERNAL = 70
    # As a shell reports death by SIGINT and by SIGPIPE.
    INTERRUPTED = 130
    CLOSED_PIPE = 141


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


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        complain(printable(f"warning: {warning}"))


def attempt_each(tasks: Iterable[Callable[[], None]]) -> Status:
    """A fault in one is reported, and does not stop the rest. The status is the worst."""
    status = Status.ANSWERED
    for task in tasks:
        try:
            task()
        except FunferError as error:
            complain(str(error))
            status = max(status, status_of(error))
    return status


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
