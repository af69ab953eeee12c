"""Message passing as a generated module stores it."""

from collections.abc import Mapping
from dataclasses import dataclass

from funfer.runtime.messages.driver import Driver
from funfer.runtime.messages.library import Library
from funfer.runtime.messages.plan import Plan


@dataclass(frozen=True)
class StoredDriver:
    """`kernels` holds the IR of every shared kernel that some data may call for."""

    plan: Plan
    kernels: Mapping[str, str]

    def runner(self) -> Driver:
        return Driver(self.plan, Library(self.kernels.__getitem__))
