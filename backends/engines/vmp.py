"""Variational message passing, compiled: a binder written for the model, and the shared kernels of its updates."""

from dataclasses import replace

from funfer.backends.engines.catalogue import LIBRARY
from funfer.backends.engines.held_draws import graph_keeping_held_draws
from funfer.backends.engines.message_passing import plan
from funfer.backends.engines.once import once_per_program
from funfer.backends.forward.closed_forms import Represented, separated
from funfer.backends.refusal import NoRule
from funfer.backends.vmp.confidence import overconfident
from funfer.backends.vmp.representation import represent
from funfer.compiler.pipeline import Stages
from funfer.runtime.abi.plan import Plan
from funfer.runtime.vmp.driver import VariationalDriver


def represented(stages: Stages) -> Represented:
    return separated(graph_keeping_held_draws(stages, "vmp"), represent, stages.placement, is_variational=True)


@once_per_program
def stored_plan(stages: Stages) -> Plan:
    try:
        parts = represented(stages)
        return replace(plan(stages, parts), overconfident=overconfident(parts.extracted.graph, parts.representations))
    except NoRule as refusal:
        raise refusal.of("vmp") from None


def prepare(stages: Stages) -> VariationalDriver:
    return VariationalDriver(stored_plan(stages), LIBRARY)
