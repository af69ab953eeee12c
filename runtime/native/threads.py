"""Running a few native calls side by side. A kernel releases the GIL, so Python's own threads serve."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

from funfer.runtime.options import Options

if TYPE_CHECKING:
    from concurrent.futures import ThreadPoolExecutor

T = TypeVar("T")

_MOST_THREADS = 64


def allowed(options: Options) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(options.threads or cores, _MOST_THREADS)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(_MOST_THREADS, "funfer")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child has none of its parent's threads


def together(calls: Sequence[Callable[[], T]]) -> list[T]:
    """The first runs on this thread. All have ended when this returns or raises, so their memory may then be freed."""
    futures = [_pool().submit(call) for call in calls[1:]]
    try:
        first = [call() for call in calls[:1]]
    finally:
        for future in futures:
            future.exception()
    return first + [future.result() for future in futures]
