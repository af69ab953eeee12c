"""The choices that VMP will be too sure of."""

from funfer.backends.messages.binder.kinds import Kinds
from funfer.backends.messages.picks import Pick, picks
from funfer.compiler.analysis import computed_from, reachable
from funfer.compiler.graph import Factor, Graph, parts, read, walk, weighs
from funfer.runtime.errors import Span


def overconfident(graph: Graph, kinds: Kinds) -> Span | None:
    """The first that is observed through unknowns of its own. In a mixture, the rows inform every choice's unknowns."""
    found, nodes = list(picks(graph)), list(walk(graph.body))
    if any(pick.is_shared for pick in found) or any(isinstance(n, Factor) and n.kind == "row" for n in nodes):
        return None
    observed = reachable((x for node in nodes if weighs(node) for x in read(node)), computed_from(graph))

    def is_at_risk(pick: Pick) -> bool:
        """A Gaussian that is used only once is integrated out, which is exact."""
        private, outputs = observed & pick.private, observed.intersection(pick.node.outputs)
        is_observed = bool(outputs) or any(map(weighs, parts(pick.node)))
        is_variable = any(x in kinds.shared or kinds.made(x).kind != "gaussian" for x in private | outputs)
        return bool(private) and is_observed and is_variable

    return next((pick.node.span for pick in found if is_at_risk(pick)), None)
