"""The No-U-Turn sampler: a log density for what the observations need, and a forward program for the results."""

from funfer.backends.density.program import density_program
from funfer.backends.engines.catalogue import LIBRARY
from funfer.backends.engines.once import once_per_program
from funfer.backends.forward.kernel import forward_program
from funfer.backends.forward.separation import Separator
from funfer.backends.refusal import NoRule
from funfer.compiler.ir.graph import Factor, Graph, walk
from funfer.compiler.pipeline import Stages
from funfer.runtime.abi.nuts import NutsPlan
from funfer.runtime.nuts.driver import NutsDriver


@once_per_program
def stored_plan(stages: Stages) -> NutsPlan:
    graph = stages.graph_for("nuts")
    try:
        separated = Separator(graph).separate(())
        density, forward = density_program(separated.fitted), forward_program(separated, {})
    except NoRule as refusal:
        raise refusal.of("nuts") from None
    results = zip(graph.results, graph.body.values, strict=True)
    return NutsPlan(
        density,
        forward,
        bases={name: unknown.type.base for name, unknown in separated.unknowns.items()},
        random_results=tuple(result.name for result, value in results if value in graph.random),
        is_mixture=_is_mixture(separated.fitted),
    )


def prepare(stages: Stages) -> NutsDriver:
    return NutsDriver(stored_plan(stages), LIBRARY)


def _is_mixture(graph: Graph) -> bool:
    factors = (node for node in walk(graph.body) if isinstance(node, Factor))
    return any(factor.kind == "draw" and factor.outputs[0].type.base != "real" for factor in factors)
