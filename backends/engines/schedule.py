"""What message passing will do for a model, as text."""

from collections.abc import Iterator

from funfer.backends.binder.representation import Representations
from funfer.backends.engines import catalogue
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import DRAWS, Factor, Gate, Graph, Node, read, walk
from funfer.runtime import jit
from funfer.runtime.abi.binding import CONJUGATE, TRUNCATED
from funfer.runtime.abi.plan import Plan
from funfer.runtime.errors import printable


def show(graph: Graph, representations: Representations, plan: Plan, stage: str) -> str:
    if stage == "schedule":
        return "".join(f"{line}\n" for line in _schedule(graph, representations, plan))
    modules = {"binder": plan.binder} | {name: catalogue.write(name) for name in catalogue.needed(plan)}
    modules |= {f"nonlinear term {number}": rule.ir for number, rule in enumerate(plan.rules)}
    if plan.forward:
        modules["forward program"] = plan.forward.ir
    if stage == "llvm":
        return "\n".join(f"; {name}\n{ir}" for name, ir in modules.items())
    return "\n".join(f"# {name}\n{jit.assembly(ir)}" for name, ir in modules.items())


def _schedule(graph: Graph, representations: Representations, plan: Plan) -> Iterator[str]:
    yield "bind, once:"
    for node in walk(graph.body):
        if not (role := _role(node, graph, representations)):
            continue
        yield f"    {role:9} line {node.span.line}: {printable(' '.join(node.span.text.split())[:80])}"
    if representations.is_variational:
        yield "each sweep:"
        yield "    update the blocks of Gaussians in turn, then the Dirichlets, Gammas and Wisharts"
        yield "    sum out each mixture's rows, then pass the discrete variables' messages up and down"
        return
    sites = [name for name in (*CONJUGATE, *TRUNCATED, "nonlinear") if name in plan.tables and name != "link"]
    yield "each sweep, with joint Gaussians:"
    yield from (f"    update the `{name}` sites, all at once" for name in sites if name not in CONJUGATE)
    yield "    factorise the precision matrix"
    yield "each sweep, with factorised Gaussians:"
    yield from (f"    update the `{name}` sites in turn" for name in sites)
    yield "    update the links backward, then forward"
    if representations.has_cases:
        yield "each sweep, with either:"
        yield "    update the gates in turn"
        yield "    pass the discrete variables' messages up the junction tree, then down"


def _role(node: Node, graph: Graph, representations: Representations) -> str:
    if any(output in representations.shared and output.type == imp.REAL for output in node.outputs):
        return "variable"
    if isinstance(node, Gate) and representations.held(node.selector).is_cased:
        return "gate"
    if isinstance(node, Factor) and node.kind in DRAWS:
        return "noise" if node.detail[:1] == ("Gaussian",) else "variable"
    is_observed = isinstance(node, Factor) and node.kind in ("observe", "density", "likelihood", "row")
    return "site" if is_observed and graph.random.intersection(read(node)) else ""
