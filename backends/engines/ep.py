"""Message passing, compiled: a binder written for the model, and sweep kernels written from the rules."""

from dataclasses import replace

from funfer.backends.engines import schedule, vmp
from funfer.backends.engines.catalogue import LIBRARY
from funfer.backends.engines.held_draws import graph_keeping_held_draws
from funfer.backends.engines.message_passing import plan
from funfer.backends.engines.once import once_per_program
from funfer.backends.ep.representation import represent
from funfer.backends.forward.closed_forms import Represented, separated
from funfer.backends.refusal import NoRule
from funfer.compiler.analysis.mixtures import is_symmetric
from funfer.compiler.pipeline import Stages
from funfer.runtime.abi.plan import Plan
from funfer.runtime.ep.driver import Driver


@once_per_program
def _represented(stages: Stages) -> Represented:
    return separated(graph_keeping_held_draws(stages, "ep"), represent, stages.placement, is_variational=False)


@once_per_program
def stored_plan(stages: Stages) -> Plan:
    represented = _represented(stages)
    return replace(plan(stages, represented), may_be_symmetric=is_symmetric(represented.separated.fitted))


def prepare(stages: Stages) -> Driver:
    return Driver(stored_plan(stages), LIBRARY)


def show(stages: Stages, stage: str) -> str:
    """`stage` is `schedule`, `llvm` or `asm`. They are EP's, unless only VMP can run the model."""
    try:
        represented = _represented(stages)
    except NoRule as refusal:
        try:
            represented = vmp.represented(stages)
        except NoRule:
            raise refusal from None
    return schedule.show(represented.extracted.graph, represented.representations, plan(stages, represented), stage)
