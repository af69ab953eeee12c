"""A progress bar on standard error, for a run that turns out to be long.

    with progress(options, "ep") as show:
        for sweep in range(limit):
            show(sweep / limit, f"sweep {sweep}")

`show` is cheap enough to call at every step. Its fraction is `None` where the amount of work is unknown.
"""

import os
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from time import monotonic
from typing import TextIO, TypeAlias

from funfer.runtime.options import Options

Show: TypeAlias = Callable[[float | None, str], None]

_QUIET_SECONDS = 0.5
_REDRAW_SECONDS = 0.1
_CELLS = 20
_SILENT: AbstractContextManager[Show] = nullcontext(lambda done, text: None)


def progress(options: Options, title: str) -> AbstractContextManager[Show]:
    """Draws only if `options.progress` is set and someone is watching. The bar is erased at the end."""
    return _Bar(sys.stderr, title) if options.progress and _is_watched(sys.stderr) else _SILENT


def _is_watched(stream: TextIO | None) -> bool:
    if stream is None or getattr(stream, "closed", False):
        return False
    # A notebook's stream is no terminal, but it obeys a carriage return.
    return type(stream).__module__.startswith("ipykernel") or (hasattr(stream, "isatty") and stream.isatty())


class _Bar:
    def __init__(self, stream: TextIO, title: str) -> None:
        self._stream, self._title = stream, title
        self._start = monotonic()
        self._due = self._start + _QUIET_SECONDS
        self._drawn = 0

    def __enter__(self) -> Show:
        return self._show

    def __exit__(self, *_: object) -> None:
        if self._drawn:
            # Two more for the `^C` that a terminal echoes.
            self._write("\r" + " " * min(self._drawn + 2, self._room()) + "\r")

    def _show(self, done: float | None, text: str) -> None:
        if (now := monotonic()) < self._due:
            return
        self._due = now + _REDRAW_SECONDS
        parts = [self._title]
        if done is not None and done >= 0.0:
            done = min(done, 1.0)
            parts.append(f"[{'#' * int(done * _CELLS):.<{_CELLS}}] {int(100 * done):3d}%")
        minutes, seconds = divmod(int(now - self._start), 60)
        line = "  ".join([*parts, f"{minutes}:{seconds:02d}", text]).ljust(self._drawn)[: self._room()]
        self._drawn = len(line)
        self._write("\r" + line)

    def _room(self) -> int:
        """A line that wrapped could not be drawn over."""
        try:
            return (os.get_terminal_size(self._stream.fileno()).columns or 80) - 1
        except (OSError, ValueError):
            return 79

    def _write(self, text: str) -> None:
        # A terminal that has gone must not cost the answer.
        with suppress(OSError, ValueError):
            self._stream.write(text)
            self._stream.flush()
