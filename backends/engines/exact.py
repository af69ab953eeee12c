"""Exact inference, for discrete variables and for reals that are only compared with known values.

Such a real is cut into the cells that its comparisons tell apart, and is then one more discrete variable. The rest is
the binder and the junction tree of message passing. Hidden Markov chains go to `trellis` first. A program without a
factor graph goes to `enumeration`.
"""

from dataclasses import replace

from funfer.backends.binder.batchable import Splitting
from funfer.backends.binder.program import nonlinear_terms, plan
from funfer.backends.engines.catalogue import LIBRARY
from funfer.backends.engines.once import once_per_program
from funfer.backends.enumeration.driver import GeneralDriver
from funfer.backends.exact.fragment import represent
from funfer.backends.exact.reals import MixedDriver
from funfer.backends.refusal import NoRule
from funfer.backends.trellis.tabulation import trellis_program
from funfer.compiler.ir.graph import Graph, Plate, walk
from funfer.compiler.pipeline import Stages
from funfer.runtime.abi.plan import Plan
from funfer.runtime.errors import InferenceError
from funfer.runtime.exact.driver import ExactDriver


def prepare(stages: Stages) -> ExactDriver | GeneralDriver:
    if _is_general(stages):
        return GeneralDriver(stages.anf_for("exact"))
    planned, graph = _planned(stages)
    terms = nonlinear_terms(graph)
    return MixedDriver(planned, LIBRARY, terms) if terms else ExactDriver(planned, LIBRARY)


def stored_plan(stages: Stages) -> Plan | None:
    """Cutting reals into cells needs the compiler, and so does a general program."""
    if _is_general(stages):
        return None
    planned, graph = _planned(stages)
    return None if nonlinear_terms(graph) else planned


@once_per_program
def _planned(stages: Stages) -> tuple[Plan, Graph]:
    """The plan, and the graph of discrete values that it binds."""
    try:
        extracted, representations = represent(stages.graph_for("exact"))
        planned = plan(extracted, representations, Splitting(extracted.graph, representations), "exact")
    except NoRule as refusal:
        raise refusal.of("exact") from None
    if not nonlinear_terms(extracted.graph):
        planned = replace(planned, trellis=trellis_program(extracted.graph))
    return planned, extracted.graph


def _is_general(stages: Stages) -> bool:
    """Whether it has no factor graph, or a loop of random length, for which a junction tree has no rule."""
    if not stages.has_graph:
        return True
    graph = stages.graph_for("exact")
    if any(isinstance(node, Plate) and node.count in graph.random for node in walk(graph.body)):
        try:
            represent(graph)
        except InferenceError:
            return True
    return False
