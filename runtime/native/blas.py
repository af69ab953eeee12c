"""Holding NumPy's and SciPy's BLAS to the number of threads that the user allows.

BLAS has one setting for the whole process. While several fits run at once, the smallest of their limits holds, and the
last to end restores what was there before.
"""

import functools
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from funfer.runtime.locks import fork_waits_for

_LOCK = fork_waits_for(threading.Lock())
_UNLIMITED = nullcontext()
# The limit of each fit that is running, and each library with the number of threads that it had before them.
_limits: list[int] = []
_usual: list[tuple[Any, int]] = []


def limited_to(threads: int | None) -> AbstractContextManager[None]:
    return _UNLIMITED if threads is None else _limited(threads)


@contextmanager
def _limited(threads: int) -> Iterator[None]:
    libraries = _libraries(len(sys.modules))
    with _LOCK:
        if not _limits:
            _usual[:] = [(library, library.get_num_threads()) for library in libraries]
        _limits.append(threads)
        _apply()
    process = os.getpid()
    try:
        yield
    finally:
        with _LOCK:
            if os.getpid() == process:
                _limits.remove(threads)
                _apply()


def _apply() -> None:
    for library, usual in _usual:
        library.set_num_threads(min([usual, *_limits]))


@functools.lru_cache(1)
def _libraries(modules_loaded: int) -> list[Any]:
    """Finding them takes a millisecond, so it is done again only once more has been imported, which may be SciPy."""
    import numpy  # noqa: F401  (loads its BLAS)
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _forget_other_threads() -> None:
    """The fits that were running in the parent will never end in a child."""
    _limits.clear()
    _apply()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)
