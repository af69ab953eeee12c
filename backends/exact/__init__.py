"""Exact inference, for discrete variables and for reals that are only compared with known values.

Such a real is cut into the cells that its comparisons tell apart, and is then one more discrete variable. The rest is
the binder and the junction tree of message passing. A program without a factor graph goes to `general`.
"""

from funfer.backends.exact.fragment import hold
from funfer.backends.exact.general import GeneralDriver
from funfer.backends.exact.reals import MixedDriver
from funfer.backends.messages import KERNELS, stored
from funfer.backends.messages.binder.program import curves_of, plan
from funfer.backends.messages.refusal import NoRule
from funfer.compiler.graph import Factor, Plate, walk
from funfer.compiler.pipeline import Stages
from funfer.runtime.errors import InferenceError
from funfer.runtime.messages.exact import ExactDriver
from funfer.runtime.messages.stored import StoredDriver


def prepare(stages: Stages) -> ExactDriver | GeneralDriver:
    if _is_general(stages):
        return GeneralDriver(stages.inlined)
    try:
        straightened, kinds = hold(stages.graph)
        planned = plan(straightened, kinds, "exact")
    except NoRule as refusal:
        raise refusal.of("exact") from None
    curves = curves_of(straightened.graph)
    return MixedDriver(planned, KERNELS, curves) if curves else ExactDriver(planned, KERNELS)


def store(stages: Stages) -> StoredDriver | None:
    """Cutting reals into cells needs the compiler, and so does a general program."""
    if _is_general(stages):
        return None
    straightened, kinds = hold(stages.graph)
    return None if curves_of(straightened.graph) else stored(plan(straightened, kinds, "exact"))


def defers_to(stages: Stages) -> tuple[str, str] | None:
    """Gaussians alone, with at most one comparison, are left to `ep`."""
    if _is_general(stages):
        return None
    factors = [node for node in walk(stages.graph.body) if isinstance(node, Factor)]
    families = {factor.detail[0] for factor in factors if factor.kind in ("draw", "density", "mass")}
    is_cut = sum(factor.kind == "within" for factor in factors) > 1
    return ("ep", "it has a rule for every factor of this model") if families <= {"Gaussian"} and not is_cut else None


def _is_general(stages: Stages) -> bool:
    """Whether it has no factor graph, or a loop of random length, for which a junction tree has no rule."""
    if not stages.has_graph:
        return True
    graph = stages.graph
    if any(isinstance(node, Plate) and node.count in graph.random for node in walk(graph.body)):
        try:
            hold(graph)
        except InferenceError:
            return True
    return False
