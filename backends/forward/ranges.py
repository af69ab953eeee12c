"""Whether a continuous parameter is in its range in every run, so that its `require` rules no run out."""

from funfer.compiler.analysis.dependence import dependences
from funfer.compiler.analysis.signs import RealValues
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import ANY_SIGN, FAMILIES, UNIT_INTERVAL
from funfer.compiler.ir.graph import Factor, Graph, Node, walk
from funfer.compiler.ir.imp import Operand

_COPYING = ("array", "item")
_KEEPING_SIGN = ("+", "*", "/", "sum", "dot", "sqrt", *_COPYING)


class Ranges:
    def __init__(self, graph: Graph, reals: RealValues) -> None:
        self._graph, self._reals = graph, reals
        self._factors = [node for node in walk(graph.body) if isinstance(node, Factor) and node.output]
        self._makers: dict[Operand, Factor] = {factor.outputs[0]: factor for factor in self._factors}

    def always_holds(self, check: Node) -> bool:
        if not (isinstance(check, Factor) and check.kind == "require") or check.inputs[0] not in self._reals.continuous:
            return False
        [parameter], allowed = check.inputs, check.detail[0]
        if allowed == "probability":
            return self._is_proportion(parameter)
        is_signed = parameter in self._reals.positive or (allowed == "non-negative" and self._is_proportion(parameter))
        return allowed in ANY_SIGN or is_signed

    def holds_but_for_data(self, check: Factor) -> bool:
        """Whether it holds if the known values in the parameter are positive, as an exposure is."""
        [parameter], reals = check.inputs, self._reals
        if parameter not in reals.continuous or self.always_holds(check):
            return True
        if check.detail[0] == "probability":
            return False

        def is_plain(x: Operand) -> bool:
            return x in reals.positive or x not in reals.continuous

        sources = dependences(self._graph).sources([parameter], until=is_plain)
        return all(is_plain(x) or x not in self._makers or self._makers[x].kind in _KEEPING_SIGN for x in sources)

    def _is_proportion(self, value: Operand) -> bool:
        """Whether it is made of draws from 0 to 1 and logistic functions, by products and complements."""
        sources = dependences(self._graph).sources(
            [value], through=lambda factor: factor.kind not in ("draw", "logistic", "gaussianCdf")
        )
        continuous = self._reals.continuous

        def keeps_range(factor: Factor) -> bool:
            match factor:
                case Factor("draw"):
                    return FAMILIES[factor.detail[0]].support == UNIT_INTERVAL
                case Factor("-", _, (minuend, _)):
                    return minuend == imp.ONE
                case Factor("*"):
                    return continuous.issuperset(factor.inputs)
            return factor.kind in ("logistic", "gaussianCdf", *_COPYING)

        return all(keeps_range(self._makers[x]) for x in sources if x in continuous and x in self._makers)
