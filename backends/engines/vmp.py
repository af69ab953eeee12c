"""The engine `vmp`."""

from dataclasses import replace

from funfer.backends.binder.program import plan
from funfer.backends.engines.catalogue import LIBRARY, stored
from funfer.backends.refusal import NoRule
from funfer.backends.vmp.confidence import overconfident
from funfer.backends.vmp.representation import represent
from funfer.compiler.pipeline import Stages
from funfer.runtime.abi.plan import Plan
from funfer.runtime.stored import StoredDriver
from funfer.runtime.vmp.driver import VariationalDriver


def planned(stages: Stages) -> Plan:
    try:
        held, representations = represent(stages.graph)
        return replace(plan(held, representations), overconfident=overconfident(held.graph, representations))
    except NoRule as refusal:
        raise refusal.of("vmp") from None


def prepare(stages: Stages) -> VariationalDriver:
    return VariationalDriver(planned(stages), LIBRARY)


def store(stages: Stages) -> StoredDriver:
    return stored(planned(stages))
