"""Message passing as a generated module stores it."""

from collections.abc import Mapping
from dataclasses import dataclass

from funfer.runtime.abi.plan import Plan
from funfer.runtime.answer import Runner
from funfer.runtime.library import Library


@dataclass(frozen=True)
class StoredDriver:
    """`kernels` holds the IR of every shared kernel that some data may call for."""

    plan: Plan
    kernels: Mapping[str, str]

    def runner(self) -> Runner:
        kernels = Library(self.kernels.__getitem__)
        if self.plan.engine == "ep":
            from funfer.runtime.ep.driver import Driver

            return Driver(self.plan, kernels)
        if self.plan.engine == "exact":
            from funfer.runtime.exact.driver import ExactDriver

            return ExactDriver(self.plan, kernels)
        from funfer.runtime.vmp.driver import VariationalDriver

        return VariationalDriver(self.plan, kernels)
