"""The engine `vmp`."""

from dataclasses import replace

from funfer.backends.messages import KERNELS, stored
from funfer.backends.messages.binder.program import plan
from funfer.backends.messages.refusal import NoRule
from funfer.backends.messages.variational.confidence import overconfident
from funfer.backends.messages.variational.holding import hold
from funfer.compiler.pipeline import Stages
from funfer.runtime.messages.plan import Plan
from funfer.runtime.messages.stored import StoredDriver
from funfer.runtime.messages.variational.driver import VariationalDriver


def planned(stages: Stages) -> Plan:
    try:
        held, kinds = hold(stages.graph)
        return replace(plan(held, kinds), overconfident=overconfident(held.graph, kinds))
    except NoRule as refusal:
        raise refusal.of("vmp") from None


def prepare(stages: Stages) -> VariationalDriver:
    return VariationalDriver(planned(stages), KERNELS)


def store(stages: Stages) -> StoredDriver:
    return stored(planned(stages))
