"""What EP has rules for."""

from funfer.compiler import imp
from funfer.compiler.graph import Factor, Gate, Graph, Node, walk
from funfer.runtime.errors import InferenceError


def require_rules(graph: Graph) -> None:
    """Refuses the first factor that EP cannot do."""
    for node in walk(graph.body):
        if lacking := _lacking(node, graph.random):
            raise InferenceError(f"`ep` has no rule for {lacking}", node.span)


def _lacking(node: Node, random: frozenset[imp.Location]) -> str | None:
    if isinstance(node, Gate):
        return "a branch on a random value" if node.selector in random else None
    if not isinstance(node, Factor):
        return "a loop of random length" if node.count in random else None
    which = [operand in random for operand in node.inputs]
    if node.kind == "draw":
        if node.detail[0] != "Gaussian":
            return f"a draw from `{node.detail[0]}`"
        return "a `Gaussian` whose spread is random" if which[1] else None
    if not any(which):
        return None
    match node.kind:
        case "observe" | "require" | "within" | "array" | "length" | "+" | "-" | "negate" | "sum" | "not":
            return None
        case "*" | "dot":
            return "a product of two random values" if all(which) else None
        case "/":
            return "division by a random value" if which[1] else None
        case "item":
            return "a random position" if which[1] else None
        case "=" if not all(which):
            return None
    return f"`{node.kind}` of a random value"
