"""Kernels by name, each compiled when first called for."""

import threading
import time
from collections.abc import Callable, Container
from typing import Any

from funfer.runtime.jit import Kernel
from funfer.runtime.locks import COMPILING


class Library:
    """`write` gives a kernel's LLVM IR. Those named in `quick` have too little to do to be worth optimising."""

    def __init__(self, write: Callable[[str], str], quick: Container[str] = ()) -> None:
        self._write, self._quick = write, quick
        self._kernels: dict[str, Kernel] = {}
        self._spent = threading.local()

    def __getitem__(self, name: str) -> Kernel:
        if name not in self._kernels:
            start = time.perf_counter()
            with COMPILING:
                if name not in self._kernels:
                    self._kernels[name] = Kernel(self._write(name), is_quick=name in self._quick)
            self._spent.seconds = self.seconds + time.perf_counter() - start
        return self._kernels[name]

    def ir(self, name: str) -> str:
        return self._write(name)

    def __reduce__(self) -> tuple[Any, ...]:
        """Machine code stays behind. The copy compiles its own."""
        return Library, (self._write, self._quick)

    @property
    def seconds(self) -> float:
        """How long this thread has waited for compilation."""
        return getattr(self._spent, "seconds", 0.0)
