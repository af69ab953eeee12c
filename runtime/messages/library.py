"""Kernels by name, each compiled when first called for."""

import threading
import time
from collections.abc import Callable

from funfer.runtime.jit import Kernel


class Library:
    """`write` gives a kernel's LLVM IR."""

    def __init__(self, write: Callable[[str], str]) -> None:
        self._write = write
        self._kernels: dict[str, Kernel] = {}
        self._lock = threading.Lock()
        self._spent = threading.local()

    def __getitem__(self, name: str) -> Kernel:
        if name not in self._kernels:
            start = time.perf_counter()
            with self._lock:
                if name not in self._kernels:
                    self._kernels[name] = Kernel(self._write(name))
            self._spent.seconds = self.seconds + time.perf_counter() - start
        return self._kernels[name]

    @property
    def seconds(self) -> float:
        """How long this thread has waited for compilation."""
        return getattr(self._spent, "seconds", 0.0)
