"""The files that a command is asked to write."""

import os
from collections.abc import Iterable
from contextlib import suppress

from funfer.cli.arguments import UsageError
from funfer.runtime.errors import FunferError


def check_target(path: str, inputs: Iterable[str]) -> None:
    """Refuses, before any work is done, an output that has nowhere to go or would replace an input."""
    for source in inputs:
        with suppress(OSError):
            if os.path.isfile(path) and os.path.samefile(path, source):
                raise UsageError(f"an output would overwrite the input `{source}`")
    if os.path.isdir(path):
        raise FunferError("cannot write this file: it is a folder", place=path)
    if not os.path.isdir(os.path.dirname(path) or os.curdir):
        raise FunferError("cannot write this file: its folder does not exist", place=path)
