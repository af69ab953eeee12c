"""The graph as VMP binds it: with the densities of vectors fused, and with each mixture's rows as a *blend*.

A blend is a plate whose every row draws its own position, uses it to pick one density's parameters from arrays that
are the same for all rows, and then forgets it. Its parameters are bound once, by a plate of `part(parameters…)`
factors, and each row is then a `row(weights, value, parameters that are known…)`.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from funfer.backends.binder.representation import Representations
from funfer.backends.nonlinear.extract import Extracted
from funfer.backends.refusal import NoRule
from funfer.compiler.analysis.dependence import dependences, with_body
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph, inner, read, rewritten, walk
from funfer.compiler.ir.imp import Location, Operand
from funfer.compiler.passes.prune import prune

_BLENDED = {
    "Gaussian": ("known", "inverse"),
    "MultivariateGaussian": ("known", "wishart"),
    "Categorical": ("dirichlet",),
    "Bernoulli": ("beta",),
    "Binomial": ("beta",),
    "Geometric": ("beta",),
    "Poisson": ("gamma",),
    "Exponential": ("gamma",),
}


def represent(graph: Graph) -> tuple[Extracted, Representations]:
    uses = _uses(graph)
    plain = with_body(graph, rewritten(graph.body, lambda body: _fuse_vectors(body, uses)))
    representations = Representations(plain, is_variational=True)
    _refuse_deep_products(plain, representations)
    if (body := _Blends(plain, representations).top()) is not None:
        plain = prune(with_body(graph, body))
        representations = Representations(plain, is_variational=True)
    return Extracted(plain, (None,) * len(graph.results)), representations


def _uses(graph: Graph) -> Counter[Operand]:
    uses = Counter(graph.body.values)
    for node in walk(graph.body):
        uses.update([*read(node), *(value for case in inner(node) for value in case.values)])
    return uses


def _fuse_vectors(subgraph: Subgraph, uses: Counter[Operand]) -> Subgraph:
    """Observing a vector is a loop over its items, which becomes one density if the vector is a draw."""
    makers: dict[Operand, Node] = {output: node for node in subgraph.nodes for output in node.outputs}
    nodes = list(subgraph.nodes)
    for plate in subgraph.nodes:
        steps = [node for node in plate.body.nodes if isinstance(node, Factor)] if isinstance(plate, Plate) else []
        if not isinstance(plate, Plate) or [step.kind for step in steps] != [*("position", "item") * 2, "-", "observe"]:
            continue
        arrays = steps[1].inputs[0], steps[3].inputs[0]
        for value, drawn in (arrays, arrays[::-1]):
            draw, count = makers.get(drawn), makers.get(plate.count)
            is_vector = isinstance(draw, Factor) and draw.detail[:1] == ("MultivariateGaussian",) and uses[drawn] == 2
            if is_vector and isinstance(draw, Factor) and isinstance(count, Factor) and count.kind == "same_length":
                nodes[nodes.index(plate)] = Factor("density", None, (value, *draw.inputs), plate.span, draw.detail)
                nodes = [node for node in nodes if node not in (draw, count) and read(node) != (drawn,)]
                break
    return Subgraph(tuple(nodes), subgraph.values)


def _refuse_deep_products(graph: Graph, representations: Representations) -> None:
    products = [
        node
        for node in walk(graph.body)
        if isinstance(node, Factor)
        and node.kind in ("*", "dot")
        and all(representations.made(x).kind == "gaussian" for x in node.inputs)
    ]
    bilinear = dependences(graph).dependents(
        [product.outputs[0] for product in products],
        through=lambda factor: factor.kind in ("+", "-", "*", "/", "negate", "sum", "dot"),
    )
    for product in products:
        if bilinear.intersection(product.inputs) or product.inputs[0] is product.inputs[1]:
            raise NoRule("a square, or a product of more than two random values", product.span)


class _Blends:
    def __init__(self, graph: Graph, representations: Representations) -> None:
        self._graph, self._representations, self._uses = graph, representations, _uses(graph)
        self._makers: dict[Operand, Node] = {output: node for node in walk(graph.body) for output in node.outputs}
        self._outside: set[Operand] = {location for given in graph.inputs for location in given.locations}
        self._hoisted: list[Node] = []
        self._count = 0

    def top(self) -> Subgraph | None:
        nodes: list[Node] = []
        for node in self._graph.body.nodes:
            self._hoisted = []
            inside = self._inside(node)
            nodes += [*self._hoisted, inside]
            self._outside.update(node.outputs)
        return Subgraph(tuple(nodes), self._graph.body.values) if self._count else None

    def _inside(self, node: Node) -> Node:
        if isinstance(node, Plate):
            return replace(node, body=self._subgraph(node.body))
        if isinstance(node, Gate) and not self._representations.held(node.selector).is_cased:
            return replace(node, then=self._subgraph(node.then), otherwise=self._subgraph(node.otherwise))
        return node

    def _subgraph(self, subgraph: Subgraph) -> Subgraph:
        nodes = list(map(self._inside, subgraph.nodes))
        for draw in subgraph.nodes:
            if isinstance(draw, Factor) and draw.kind == "draw" and draw.detail[0] == "Categorical":
                nodes = self._blend(draw, nodes) or nodes
        return Subgraph(tuple(nodes), subgraph.values)

    def _blend(self, draw: Factor, nodes: list[Node]) -> list[Node] | None:
        picked: set[Operand] = set(draw.outputs)
        steps: list[Factor] = []
        for node in nodes:
            if isinstance(node, Factor) and picked.intersection(node.inputs):
                steps.append(node)
                picked.update(node.outputs)
        held, inside = self._representations.held, Counter(operand for step in steps for operand in step.inputs)
        if not steps or steps[0].kind != "position" or any(inside[x] != self._uses[x] for x in picked):
            return None
        *steps, density = steps
        if density.kind != "density" or any(step.kind in ("draw", "density", "observe") for step in steps):
            return None
        own = density.inputs[: 1 + (density.detail[0] == "Binomial")]
        is_simple = all(held(x).kind == "known" and not held(x).cased for x in own) and not held(draw.inputs[0]).cased
        has_rule = held(density.inputs[-1]).kind in _BLENDED.get(density.detail[0], ())
        if not (is_simple and has_rule and held(draw.inputs[0]).kind == "dirichlet"):
            return None
        detail = (str(self._count), *density.detail)
        part = Factor("part", None, density.inputs[len(own) :], density.span, detail)
        if not self._hoist(draw.outputs[0], [*steps, part], picked):
            return None
        self._count += 1
        row = Factor("row", None, (draw.inputs[0], *own), density.span, detail)
        return [row if node is density else node for node in nodes if node is not draw and node not in steps]

    def _hoist(self, choice: Location, steps: list[Factor], picked: set[Operand]) -> bool:
        """Adds a plate that does the steps for every position, if they need nothing of the row."""
        copied: dict[Operand, Operand] = {choice: Location("", imp.INT)}

        def copy(factor: Factor) -> Factor:
            output = factor.output and Location(factor.output.name, factor.output.type)
            copied.update(zip(factor.outputs, [output] if output else [], strict=True))
            return replace(factor, output=output, inputs=tuple(copied.get(x, x) for x in factor.inputs))

        def needed(operand: Operand) -> Iterator[Factor | None]:
            """Copies of the factors that compute it, or `None` if it varies."""
            if isinstance(operand, imp.Constant) or operand in picked or operand in copied:
                return
            maker = self._makers.get(operand)
            if self._representations.held(operand).cased:
                yield None
            elif operand not in self._outside:
                is_pure = (
                    isinstance(maker, Factor) and maker.kind != "draw" and not imp.can_fail(maker.kind, maker.inputs)
                )
                yield from (step for x in read(maker) for step in needed(x)) if maker and is_pure else ()
                yield copy(maker) if isinstance(maker, Factor) and is_pure else None

        before = [factor for step in steps for operand in step.inputs for factor in needed(operand)]
        if None in before or steps[0].inputs[1] in picked:
            return False
        position, count = copied[choice], copied.get(steps[0].inputs[1], steps[0].inputs[1])
        assert isinstance(position, Location)
        body = Subgraph(tuple(map(copy, steps)), ())
        self._hoisted += [*filter(None, before), Plate((), "for", count, position, (), (), body, steps[-1].span)]
        return True
