"""Fusing a draw with the observation of its value.

    x ~ D
    d = v - x                  becomes         density(v; D)
    observe d

since ∫ D(x) δ(v - x) dx = D(v), if nothing else uses the draw. When the draw is chosen by a gate, the observation moves
into each case first. If a draw or a gate moves past another observation, a copy of its checks stays behind.
"""

from dataclasses import replace

from funfer.compiler.analysis.dependence import with_body
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Subgraph, may_fail, rewritten, uses
from funfer.compiler.ir.imp import Location, Operand
from funfer.compiler.passes.checks import Checks, observes
from funfer.runtime.errors import Span

# What `observe x` says that x is.
_OBSERVED = {imp.BOOL: imp.TRUE, imp.INT: imp.Constant(0, imp.INT), imp.REAL: imp.ZERO}


def fuse_likelihoods(graph: Graph) -> Graph:
    return with_body(graph, rewritten(graph.body, _Likelihoods(graph).subgraph))


class _Likelihoods:
    def __init__(self, graph: Graph) -> None:
        self._uses = uses(graph.body)
        self._checks = Checks(graph)

    def subgraph(self, subgraph: Subgraph) -> Subgraph:
        makers = self._makers_of_single_use(subgraph)
        replacements: dict[Node | None, tuple[Node, ...]] = {}
        for at, node in enumerate(subgraph.nodes):
            if isinstance(node, Factor) and node.kind == "observe":
                comparison = makers.get(node.inputs[0])
                for drawn, value in _equations(node.inputs[0], comparison):
                    likelihood = self._likelihood(makers.get(drawn), value, node.span)
                    left_behind = self._left_behind(makers[drawn], subgraph.nodes, at) if likelihood else None
                    if likelihood and left_behind is not None:
                        replacements[comparison] = ()
                        replacements[makers[drawn]] = left_behind
                        replacements[node] = (likelihood,)
                        break
        return Subgraph(_replaced(subgraph.nodes, replacements), subgraph.values)

    def _makers_of_single_use(self, subgraph: Subgraph) -> dict[Operand, Node]:
        """The nodes whose one output is used once, by that output."""
        with_one_output = (node for node in subgraph.nodes if len(node.outputs) == 1)
        return {node.outputs[0]: node for node in with_one_output if self._uses[node.outputs[0]] == 1}

    def _likelihood(self, maker: Node | None, value: Operand, span: Span) -> Node | None:
        """The node that observes the maker's output to be that value, if the output is a draw in some case."""
        if isinstance(maker, Factor) and maker.kind == "draw":
            return Factor("density", None, (value, *maker.inputs), span, maker.detail)
        if not isinstance(maker, Gate):
            return None
        then = self._fused_case(maker.then, value, span)
        otherwise = self._fused_case(maker.otherwise, value, span)
        if then is None and otherwise is None:
            return None
        return replace(
            maker,
            outputs=(),
            then=then or _observing(maker.then, value, span),
            otherwise=otherwise or _observing(maker.otherwise, value, span),
        )

    def _fused_case(self, case: Subgraph, value: Operand, span: Span) -> Subgraph | None:
        """The case, ending in the likelihood that it yields this value."""
        maker = self._makers_of_single_use(case).get(case.values[0])
        likelihood = self._likelihood(maker, value, span)
        left_behind = self._left_behind(maker, case.nodes, len(case.nodes)) if maker and likelihood else None
        if likelihood and left_behind is not None:
            return Subgraph((*_replaced(case.nodes, {maker: left_behind}), likelihood), ())
        return None

    def _left_behind(self, maker: Node, nodes: tuple[Node, ...], to: int) -> tuple[Node, ...] | None:
        """What stays in the maker's place if it moves to that one, or `None` if it cannot move.

        An observation may not move past an error that it guards against, nor an error past an observation.
        """
        checks, passed = self._checks, nodes[nodes.index(maker) + 1 : to]
        if isinstance(maker, Factor):
            own = checks.of_draw(maker)
            # A density whose other parameters are random would take crossed bounds for a weight of zero.
            is_needed = own and (FAMILIES[maker.detail[0]].base or any(map(checks.may_rule_out, passed)))
            return own if is_needed else ()
        assert isinstance(maker, Gate)
        if observes(maker):
            for node in passed:
                if may_fail(node) or (isinstance(node, Gate) and checks.are_in(node)):
                    return None
        if not (checks.are_in(maker) and any(map(checks.may_rule_out, passed))):
            return ()
        copy = checks.of_gate(maker)
        return None if copy is None else (copy,)


def _replaced(nodes: tuple[Node, ...], replacements: dict[Node | None, tuple[Node, ...]]) -> tuple[Node, ...]:
    return tuple(new for node in nodes for new in replacements.get(node, (node,)))


def _observing(case: Subgraph, value: Operand, span: Span) -> Subgraph:
    """The case, ending in a plain observation that it yields this value."""
    if value.type == imp.REAL:
        comparison = Factor("-", Location("", imp.REAL), (case.values[0], value), span)
    else:
        comparison = Factor("=", Location("", imp.BOOL), (case.values[0], value), span)
    return Subgraph((*case.nodes, comparison, Factor("observe", None, comparison.outputs, span)), ())


def _equations(observed: Operand, comparison: Node | None) -> list[tuple[Operand, Operand]]:
    """Each (x, v) such that the observation says x = v."""
    match comparison:
        case Factor("=" | "-", _, (left, right)) if left.type != imp.REAL or comparison.kind == "-":
            return [(right, left), (left, right)]
        case Factor("not", _, (negated,)):
            return [(negated, imp.FALSE)]
    return [(observed, _OBSERVED[observed.type])]
