"""An observed real that chance makes either an exact value or a draw, as in a hurdle model.

    observe (y = (if is_dry then 0.0 else sample Gamma))

An atom outweighs any density (`docs/meaning.md`), so each density of y counts only where y is not that value.
"""

from funfer.backends.density.emitter import Emitter
from funfer.backends.refusal import NoRule
from funfer.compiler.analysis.counts import Counts
from funfer.compiler.analysis.dependence import with_body
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Subgraph, map_inner, parts, rewritten
from funfer.compiler.ir.imp import Operand


def with_atoms_first(graph: Graph) -> Graph:
    counts = Counts(graph)

    def subgraph(body: Subgraph) -> Subgraph:
        def changed(node: Node) -> Node:
            is_chance = isinstance(node, Gate) and node.selector in graph.random
            return _outweighed(node, graph, counts) if is_chance else map_inner(node, subgraph)

        return Subgraph(tuple(map(changed, body.nodes)), body.values)

    return with_body(graph, subgraph(graph.body))


def _outweighed(gate: Node, graph: Graph, counts: Counts) -> Node:
    factors = [part for part in parts(gate) if isinstance(part, Factor)]
    densities = [x for x in factors if x.kind == "density" and not FAMILIES[x.detail[0]].is_discrete]
    reals = [x for x in factors if x.kind == "observe" and x.inputs[0].type == imp.REAL]
    atoms = [observation for observation in reals if observation.inputs[0] not in graph.random]
    if not (atoms and densities):
        return gate
    observed = {density.inputs[0] for density in densities}

    def value_of(atom: Factor) -> Operand:
        difference = counts.made_by("-", atom.inputs[0])
        others = [x for x in difference.inputs if x not in observed] if difference else []
        if len(observed) > 1 or len(others) != 1 or not isinstance(others[0], imp.Constant):
            hint = "test the data with `if` first, and observe the choice that it implies"
            raise NoRule("an observation that chance makes either an exact value or a density", atom.span, hint)
        return others[0]

    values = list(map(value_of, atoms))

    def guarded(body: Subgraph) -> Subgraph:
        emit = Emitter(gate.span)
        for node in body.nodes:
            for value in values if node in densities else ():
                emit.effect("observe", emit("not", emit("=", *observed, value)))
            emit.nodes.append(node)
        return Subgraph(tuple(emit.nodes), body.values)

    return map_inner(gate, lambda case: rewritten(case, guarded))
