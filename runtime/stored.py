"""The driver for an engine's stored plan, which a generated module or the disk cache holds. It needs no compiler.

Only `ep`, `vmp`, `cutset`, `nuts` and `exact` on discrete variables have a plan that is plain data. The other engines
need the program itself while they run.
"""

from funfer.runtime.abi.cutset import CutsetPlan
from funfer.runtime.abi.nuts import NutsPlan
from funfer.runtime.abi.stored import StoredPlan
from funfer.runtime.answer import Runner
from funfer.runtime.library import Library


def driver(plan: StoredPlan, kernels: Library) -> Runner:
    """Imports only the driver that is needed, for a quick start."""
    if isinstance(plan, NutsPlan):
        from funfer.runtime.nuts.driver import NutsDriver

        return NutsDriver(plan, kernels)
    if isinstance(plan, CutsetPlan):
        from funfer.runtime.cutset.driver import CutsetDriver

        return CutsetDriver(plan, kernels)
    match plan.engine:
        case "ep":
            from funfer.runtime.ep.driver import Driver

            return Driver(plan, kernels)
        case "exact":
            from funfer.runtime.exact.driver import ExactDriver

            return ExactDriver(plan, kernels)
        case "vmp":
            from funfer.runtime.vmp.driver import VariationalDriver

            return VariationalDriver(plan, kernels)
    raise ValueError(f"no driver runs a plan for `{plan.engine}`")
