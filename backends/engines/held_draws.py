"""The graph of `ep` or `vmp` for a model that must keep the draws which a saved posterior is about.

A pass may centre a draw, or merge it with its arithmetic, unless it is a result. So a draw that was a result when the
posterior was saved is made one again, for as long as the passes run.
"""

from funfer.backends.binder.meanings import held_draws
from funfer.backends.forward.separation import with_unknowns
from funfer.compiler.analysis.dependence import analyse
from funfer.compiler.ir.graph import Graph, Plate, Subgraph, walk
from funfer.compiler.passes.prune import prune
from funfer.compiler.pipeline import Stages, after_passes


def graph_keeping_held_draws(stages: Stages, engine: str) -> Graph:
    if not stages.anf.source.held:
        return stages.graph_for(engine)
    return after_passes_keeping_held_draws(stages, stages.graph_after(()), engine)


def after_passes_keeping_held_draws(stages: Stages, written: Graph, engine: str) -> Graph:
    """`written` is the program's graph before any pass, or one that has been made from that."""
    if not stages.anf.source.held:
        return after_passes(written, engine)
    chains = (node for node in walk(written.body) if isinstance(node, Plate) and node.states)
    in_chains = {output for chain in chains for node in walk(chain.body) for output in node.outputs}
    graph, _ = with_unknowns(written, [draw for draw in held_draws(stages) if draw not in in_chains])
    graph = after_passes(graph, engine)
    own_values = graph.body.values[: len(written.results)]
    return prune(analyse(graph.inputs, Subgraph(graph.body.nodes, own_values), written.results))
