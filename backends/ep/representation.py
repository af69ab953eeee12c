"""How EP represents each draw.

A Beta or a Gamma with known parameters is best kept as a conjugate variable, whose posterior is exact. That works only
if every use of it has a conjugate rule. So all start that way, and whenever the binder refuses an operation, those that
flow into it become latent Gaussians with nonlinear sites instead, and the graph is tried again.
"""

from funfer.backends.binder.representation import Representations
from funfer.backends.nonlinear.extract import Extracted, extract_nonlinear
from funfer.backends.refusal import NoRule
from funfer.compiler.analysis.dependence import continuous, dependences, gives_reals
from funfer.compiler.ir.graph import Factor, Graph, walk
from funfer.compiler.ir.imp import Operand

_CONJUGATE = ("Beta", "Gamma", "Exponential", "InverseGamma")


def represent(graph: Graph) -> tuple[Extracted, Representations]:
    varying = continuous(graph)
    draws = [node for node in walk(graph.body) if isinstance(node, Factor) and node.kind == "draw"]
    vectors: set[Operand] = {draw.outputs[0] for draw in draws if draw.detail[0] == "Dirichlet"}
    scalars: set[Operand] = {
        draw.outputs[0] for draw in draws if draw.detail[0] in _CONJUGATE and varying.isdisjoint(draw.inputs)
    }
    while True:
        extracted = extract_nonlinear(graph, scalars | vectors)
        try:
            return extracted, Representations(extracted.graph)
        except NoRule as refusal:
            culprits = scalars & dependences(extracted.graph).sources(refusal.operands, through=_is_real_arithmetic)
            if not culprits:
                raise
            scalars -= culprits


def _is_real_arithmetic(factor: Factor) -> bool:
    return factor.kind != "draw" and gives_reals(factor)
