"""The invariants of Imp and of factor graphs. A breach is a fault of the pass that came before, never of the model."""

import math
from collections.abc import Sequence

from funfer.compiler.analysis.dependence import analyse
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.ir.graph import Factor, Gate, Graph, Plate, Subgraph, inner, read, translate
from funfer.compiler.ir.imp import BOOL, INT, REAL, Location, Operand, Type
from funfer.compiler.ir.primitives import PRIMITIVES

_SORTS = {
    "bool": [BOOL],
    "int": [INT],
    "real": [REAL],
    "number": [INT, REAL],
    "ordered": [BOOL, INT, REAL],
    "any": [BOOL, INT, REAL],
    "vector": [REAL.array],
    "weights": [REAL.array],
    "numbers": [INT.array, REAL.array],
    "keys": [INT.array, REAL.array],
    "matrix": [REAL.array.array],
}


class Malformed(Exception):
    pass


def check_imp(program: imp.Program) -> None:
    """Imp's rules of scope and type are the graph's, statement for node."""
    _check(program.inputs, translate(program.body), program.results)


def check_graph(graph: Graph) -> None:
    _check(graph.inputs, graph.body, graph.results)
    fresh = analyse(graph.inputs, graph.body, graph.results)
    _insist(graph.random == fresh.random and graph.from_data == fresh.from_data, "what is random is out of date")


def _check(inputs: Sequence[imp.Input], body: Subgraph, results: Sequence[imp.Result]) -> None:
    ever: set[Location] = set()
    visible: set[Location] = set()

    def define(locations: Sequence[Location]) -> None:
        for location in locations:
            _insist(location not in ever, f"{location} is assigned twice")
            ever.add(location)
            visible.add(location)

    def use(operands: Sequence[Operand]) -> None:
        for operand in operands:
            _insist(isinstance(operand, imp.Constant) or operand in visible, f"{operand} is out of scope")

    def subgraph(inside: Subgraph, bound: Sequence[Location]) -> None:
        define(bound)
        for node in inside.nodes:
            use(read(node))
            for case in inner(node):
                subgraph(case, (node.position, *node.states) if isinstance(node, Plate) else ())
            _insist(_is_typed(node), f"the types do not fit at {node.span}")
            define(node.outputs)
        use(inside.values)
        visible.difference_update(bound, *(node.outputs for node in inside.nodes))

    subgraph(body, [location for given in inputs for location in given.locations])
    _insist([value.type.rank for value in body.values] == [len(r.axes) for r in results], "the results do not fit")


def _types(operands: Sequence[Operand]) -> list[Type]:
    return [operand.type for operand in operands]


def _is_typed(node: Factor | Gate | Plate) -> bool:
    outputs = _types(node.outputs)
    if isinstance(node, Gate):
        return node.selector.type == BOOL and _types(node.then.values) == _types(node.otherwise.values) == outputs
    if isinstance(node, Plate):
        values = _types(node.body.values)
        return (
            node.count.type == INT
            and _types(node.states) == _types(node.starts) == ([] if node.repetition == "for" else values)
            and outputs == (values if node.repetition == "fold" else [value.array for value in values])
        )
    inputs = _types(node.inputs)
    match node.kind:
        case "observe":
            return _fit(inputs, ["any"]) and not outputs
        case "require":
            return len(inputs) == 1 and not outputs
        case "within":
            return inputs == [REAL] * 3 and outputs == [BOOL]
        case "draw" | "density":
            sorts = [FAMILIES[node.detail[0]].parameter(name).sort for name in node.detail[1:]]
            drawn = outputs + inputs[: -len(sorts)]
            return _fit(inputs[-len(sorts) :], sorts) and drawn == [imp.drawn_type(node.detail[0])]
        case "mass":
            is_real = imp.drawn_type(node.detail[0]) == REAL
            return is_real and inputs == [REAL] * (len(node.detail) + 1) and not outputs
        case "array":
            fits = len(set(inputs)) == 1
        case "item" | "length":
            fits = inputs[0].rank > 0 and inputs[1:] == [INT] * (node.kind == "item")
        case "position" | "same_length":
            fits = inputs == [INT, INT]
        case "table":
            table = imp.Table.of(node.detail)
            fits = inputs == [INT] * len(table.sizes) and len(table.rows) == math.prod(table.sizes)
        case "log_density":
            family = FAMILIES[node.detail[0]]
            fits = _fit(inputs, [family.yields, *(family.parameter(name).sort for name in node.detail[1:])])
        case "log_mass":
            fits = inputs == [REAL] * (len(node.detail) + 1)
        case "size" | "label":
            fits = not inputs
        case op:
            fits = _fit(inputs, PRIMITIVES[op].parameters) and (op == "solve" or len(set(inputs)) == 1)
    return fits and outputs == [imp.assigned_type(node.kind, node.inputs)]


def _fit(types: Sequence[Type], sorts: Sequence[str]) -> bool:
    return len(types) == len(sorts) and all(type in _SORTS[sort] for type, sort in zip(types, sorts, strict=True))


def _insist(holds: bool, fault: str) -> None:
    if not holds:
        raise Malformed(fault)
