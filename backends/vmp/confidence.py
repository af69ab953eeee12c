"""The choices that VMP will be too sure of."""

from funfer.backends.binder.representation import Representations
from funfer.compiler.analysis.dependence import dependences
from funfer.compiler.analysis.mixtures import Selection, selections
from funfer.compiler.ir.graph import Factor, Graph, parts, read, walk, weighs
from funfer.runtime.errors import Span


def overconfident(graph: Graph, representations: Representations) -> Span | None:
    """The first that is observed through unknowns of its own. In a mixture, the rows inform every choice's unknowns."""
    found, nodes = list(selections(graph)), list(walk(graph.body))
    if any(pick.is_shared for pick in found) or any(isinstance(n, Factor) and n.kind == "row" for n in nodes):
        return None
    observed = dependences(graph).sources(x for node in nodes if weighs(node) for x in read(node))

    def is_at_risk(pick: Selection) -> bool:
        """A Gaussian that is used only once is integrated out, which is exact."""
        private, outputs = observed & pick.private, observed.intersection(pick.node.outputs)
        is_observed = bool(outputs) or any(map(weighs, parts(pick.node)))
        is_variable = any(
            x in representations.shared or representations.made(x).kind != "gaussian" for x in private | outputs
        )
        return bool(private) and is_observed and is_variable

    return next((pick.node.span for pick in found if is_at_risk(pick)), None)
