"""How much memory the process may still take, and threads whose stacks are of a chosen size."""

import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from funfer.runtime.locks import fork_waits_for

UNLIMITED = 2**62

_STACK_LOCK = fork_waits_for(threading.Lock())


def spare_address_space() -> int:
    """In bytes, under the limits that `ulimit -v` and `ulimit -d` set. Room counts here even if it is never touched."""
    if sys.platform != "linux":
        return UNLIMITED
    import resource

    spare = UNLIMITED
    # Each limit, with the column of `statm` that has its use in pages.
    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            used = 0
            with suppress(OSError):
                used = int(Path("/proc/self/statm").read_bytes().split()[column]) * resource.getpagesize()
            spare = min(spare, max(limit - used, 0))
    return spare


def physical_memory() -> int:
    """In bytes."""
    if sys.platform == "win32":
        return UNLIMITED
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


class Worker:
    """A thread that runs `work`, which must not raise.

    Its end is signalled by an event, because in Python 3.11 an interrupted `join` marks a running thread as ended.
    """

    def __init__(self, work: Callable[[], None]) -> None:
        self._work = work
        self._has_ended = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def _run(self) -> None:
        try:
            self._work()
        finally:
            self._has_ended.set()

    def start(self, stack_bytes: int) -> None:
        with _STACK_LOCK:
            usual = threading.stack_size(stack_bytes)
            try:
                self._thread.start()
            except RuntimeError:
                raise MemoryError("there is no room for another thread") from None
            finally:
                threading.stack_size(usual)

    def has_ended(self, patience: float) -> bool:
        """Waits for at most so many seconds."""
        return self._has_ended.wait(patience)

    def join(self) -> None:
        """Returns at once if it has not started."""
        if self._thread.ident is not None:
            self._has_ended.wait()
            self._thread.join()
