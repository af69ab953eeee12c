"""How each draw is used, which decides how it is held."""

from collections import defaultdict

from funfer.compiler.analysis.dependence import reachable
from funfer.compiler.ir.families import LOCATED
from funfer.compiler.ir.graph import Factor, Gate, Graph, Plate, copies, read, walk
from funfer.compiler.ir.imp import Operand

_ANYWHERE = ("mean", "location", "logit")


class Uses:
    """A value is `consumed` if anything but a result needs it, and `tested` if anything but an observation does too.

    It is `bent` if, perhaps rescaled, it goes into a nonlinear function or a parameter with a limited range.
    """

    def __init__(self, graph: Graph, varying: set[Operand]) -> None:
        copied: defaultdict[Operand, list[Operand]] = defaultdict(list)
        rescaled: defaultdict[Operand, list[Operand]] = defaultdict(list)
        consumed: list[Operand] = []
        observed: list[Operand] = []
        bent: list[Operand] = []
        summed: list[Operand] = []
        for node in walk(graph.body):
            for source, target in copies(node):
                copied[target].append(source)
                rescaled[target].append(source)
            match node:
                case Plate() | Gate():
                    consumed += [*read(node), *(node.states if isinstance(node, Plate) else ())]
                case Factor("array" | "item" | "length"):
                    consumed += node.inputs[1:] if node.kind == "item" else ()
                case Factor("observe"):
                    observed += node.inputs
                case Factor(kind, _, inputs):
                    consumed += inputs
                    random = [operand for operand in inputs if operand in varying]
                    if kind in ("sum", "dot"):
                        summed += random
                    elif kind in ("draw", "density", "mass"):
                        bent += _limited(node)
                    elif len(random) == 1 and (
                        kind in ("+", "-", "*", "negate") or (kind, random[0]) == ("/", inputs[0])
                    ):
                        rescaled[node.outputs[0]] += random
                    elif kind not in ("+", "-", "within", "require"):
                        bent += random
        self.tested = reachable(consumed, copied)
        self.consumed = self.tested | reachable(observed, copied)
        self.bent = reachable(bent, rescaled) - reachable(summed, rescaled)


def _limited(factor: Factor) -> list[Operand]:
    family, *names = factor.detail
    values = [] if family in LOCATED else list(factor.inputs[: -len(names)])
    return values + [x for name, x in zip(names, factor.inputs[-len(names) :], strict=True) if name not in _ANYWHERE]
