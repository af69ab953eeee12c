"""Locks that a forked process can rely on.

A child of `os.fork` has only the thread that forked. A lock that any other thread held stays locked in the child for
ever, and whatever that thread was building stays half built. So a fork waits here until no other thread is compiling.
"""

import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import Any, Generic, Self, TypeVar, overload

T = TypeVar("T")
L = TypeVar("L", bound=AbstractContextManager[Any])

# Held while a model or a kernel is compiled. Little is lost by having only one: the compiler holds the GIL, and LLVM is
# behind a single lock of llvmlite's.
COMPILING = threading.RLock()

_LEAVES: list[AbstractContextManager[Any]] = []
_HELD_FOR_FORK = ExitStack()


def fork_waits_for(lock: L) -> L:
    """Registers a lock that lives as long as the process, and whose holder never waits for another."""
    with COMPILING:
        _LEAVES.append(lock)
    return lock


def _hold_all() -> None:
    """`COMPILING` comes first, since its holder may be waiting for any of the others."""
    _HELD_FOR_FORK.enter_context(COMPILING)
    for lock in _LEAVES:
        _HELD_FOR_FORK.enter_context(lock)


def _release_all() -> None:
    _HELD_FOR_FORK.pop_all().close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_hold_all, after_in_parent=_release_all, after_in_child=_release_all)


class cached_property(Generic[T]):
    """As `functools.cached_property` from Python 3.12 on. That of 3.11 has a lock, which a child could inherit held.

    Two threads may both compute the value.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    @overload
    def __get__(self, instance: None, owner: type | None = None) -> Self: ...
    @overload
    def __get__(self, instance: object, owner: type | None = None) -> T: ...
    def __get__(self, instance: object, owner: type | None = None) -> Self | T:
        if instance is None:
            return self
        value: T = vars(instance).setdefault(self._name, self._compute(instance))
        return value
