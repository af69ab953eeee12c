"""What a posterior keeps of its fit, for draws and intervals that may never be asked for."""

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Kept(Generic[T]):
    """A value that is `read` off a fit at its first use, and held from then on.

    The driver releases a fit that nobody has used when the next one starts, so that its memory is reused or freed. A
    first use after that has to fit `again`.
    """

    def __init__(self, read: Callable[[], T], again: Callable[[], T]) -> None:
        self._make, self._again = read, again
        self._value: T | None = None
        self._lock = threading.Lock()

    def get(self) -> T:
        with self._lock:
            if self._value is None:
                self._value = self._make()
                self._make = self._again  # lets go of the rest of the fit
            return self._value

    def release(self) -> bool:
        """Returns whether the fit's memory is free, which it is not if the value has been used."""
        with self._lock:
            self._make = self._again
            return self._value is None
