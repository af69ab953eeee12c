"""The graph as VMP binds it. These rewrites are made beyond the compiler's passes.

The loop that observes a vector item by item becomes one density, if the vector is a `MultivariateGaussian` draw.

A *mixture* is a loop in which every row draws its own position, uses it only to pick one density's parameters from
arrays that are the same for all rows, and then forgets it or returns it as a result:

    for x in xs do
        let k = sample (Categorical(weights))
        observe (x = sample (Gaussian(means.[k], precision = precisions.[k])))

Its parameters are bound once, by a plate of `part(parameters…)` factors before the loop, and each row becomes a
`row(weights, value, known parameters…)`. The sweeps then sum each row's position out, and never store it.
Labels that are drawn in a loop of their own are first moved into the loop that uses them, by `passes/joining`.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from funfer.backends.binder.representation import Representations
from funfer.backends.nonlinear.extract import Extracted
from funfer.backends.refusal import NoRule
from funfer.compiler.analysis.dependence import dependences, with_body
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph, uses, walk, weighs
from funfer.compiler.ir.imp import Location, Operand
from funfer.compiler.passes.joining import IsWanted, join_loops
from funfer.compiler.passes.prune import prune
from funfer.compiler.passes.vectors import fuse_vectors

# The densities for which the sweeps have a mixture kernel, and the kinds that their last parameter may have.
_MIXABLE = {
    "Gaussian": ("known", "inverse"),
    "MultivariateGaussian": ("known", "wishart"),
    "Categorical": ("dirichlet",),
    "Bernoulli": ("beta",),
    "Binomial": ("beta",),
    "Geometric": ("beta",),
    "Poisson": ("gamma",),
    "Exponential": ("gamma",),
}
# For each kind of variable, the ranges of parameters outside which it may fall.
_RANGES_LEFT = {
    "gaussian": ("positive", "non-negative", "probability"),
    "element": ("positive", "non-negative", "probability"),
    "gamma": ("probability",),
    "inverse": ("probability",),
}


def represent(graph: Graph) -> tuple[Extracted, Representations]:
    plain = fuse_vectors(graph, ["MultivariateGaussian"])
    representations = Representations(plain, is_variational=True)
    _refuse_deep_products(plain, representations)
    _refuse_random_ranges(plain, representations)
    found = _MixtureFinder(plain, representations)
    if (joined := join_loops(plain, _only_draws_labels)) is not plain:
        found_joined = _MixtureFinder(joined, Representations(joined, is_variational=True))
        found = found_joined if found_joined.count > found.count else found
    if found.count:
        plain = prune(with_body(graph, found.body))
        representations = Representations(plain, is_variational=True)
    return Extracted(plain, (None,) * len(graph.results), found.labels), representations


def _only_draws_labels(graph: Graph) -> IsWanted:
    def is_wanted(loop: Plate, users: Sequence[Node]) -> bool:
        if loop not in graph.body.nodes or len(users) != 1:
            return False
        if any(not isinstance(node, Factor) or weighs(node) for node in loop.body.nodes):
            return False
        draws = [node for node in loop.body.nodes if isinstance(node, Factor) and node.kind == "draw"]
        return len(draws) == 1 and draws[0].detail[0] == "Categorical" and draws[0].output in loop.body.values

    return is_wanted


def _refuse_deep_products(graph: Graph, representations: Representations) -> None:
    """VMP's updates are closed only if each term is linear in every block of variables."""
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


def _refuse_random_ranges(graph: Graph, representations: Representations) -> None:
    """A run in which a parameter is out of range has no weight. That cuts a variable off, which its q cannot be."""
    for node in walk(graph.body):
        if isinstance(node, Factor) and node.kind == "require":
            allowed, what = node.detail
            if allowed in _RANGES_LEFT.get(representations.made(node.inputs[0]).kind, ()):
                raise NoRule(f"a parameter that may be out of range by chance, as {what} may", node.span)


class _MixtureFinder:
    """`body` is the graph's with its mixtures rewritten, of which there are `count`. `labels` is as in `Extracted`.

    `_outside` holds what is defined before the top-level node at hand, and `_hoisted` what is to go there.
    """

    def __init__(self, graph: Graph, representations: Representations) -> None:
        self._graph, self._representations, self._uses = graph, representations, uses(graph.body)
        self._makers: dict[Operand, Node] = {output: node for node in walk(graph.body) for output in node.outputs}
        self._outside: set[Operand] = {location for given in graph.inputs for location in given.locations}
        self._hoisted: list[Node] = []
        self.count = 0
        self.labels: dict[Operand, int] = {}
        loops = (node for node in walk(graph.body) if isinstance(node, Plate) and node.repetition == "for")
        self._collected = {
            item: array for loop in loops for item, array in zip(loop.body.values, loop.outputs, strict=True)
        }
        self.body = self._rewritten_body()

    def _rewritten_body(self) -> Subgraph:
        nodes: list[Node] = []
        for node in self._graph.body.nodes:
            self._hoisted = []
            inside = self._inside(node)
            nodes += [*self._hoisted, inside]
            self._outside.update(node.outputs)
        return Subgraph(tuple(nodes), self._graph.body.values)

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
                nodes = self._as_mixture(draw, nodes) or nodes
        return Subgraph(tuple(nodes), subgraph.values)

    def _as_mixture(self, draw: Factor, nodes: list[Node]) -> list[Node] | None:
        """The nodes with a `row` in place of the draw and of all that depends on it, if that is a mixture."""
        steps, picked = _depending_on(draw, nodes)
        uses_here = Counter(operand for step in steps for operand in step.inputs)
        [label] = draw.outputs
        returned = self._returned_as(label)
        uses_here[label] += returned is not None
        if not steps or steps[0].kind != "position" or any(uses_here[x] != self._uses[x] for x in picked):
            return None
        *steps, density = steps
        if density.kind != "density" or any(step.kind in ("draw", "density", "observe") for step in steps):
            return None
        # Each row has its own value, and its own number of trials. The other parameters are the part's.
        own_count = 2 if density.detail[0] == "Binomial" else 1
        of_row, of_part, [weights] = density.inputs[:own_count], density.inputs[own_count:], draw.inputs
        if not self._has_kernel(density, of_row, weights):
            return None
        detail = (str(self.count), *density.detail)
        part = Factor("part", None, of_part, density.span, detail)
        if not self._hoist(draw.outputs[0], [*steps, part], picked):
            return None
        row = Factor("row", None, (weights, *of_row), density.span, detail)
        kept = [row if node is density else node for node in nodes if node is not draw and node not in steps]
        if returned:
            self.labels[returned] = self.count
            kept.append(Factor("row label", label, (), draw.span))
        self.count += 1
        return kept

    def _returned_as(self, label: Location) -> Location | None:
        """The result that collects this value from every repeat of the loops around it, and that nothing else uses."""
        array = self._collected.get(label)
        while array is not None and self._uses[array] == 1:
            if array in self._graph.body.values:
                return array
            array = self._collected.get(array)
        return None

    def _has_kernel(self, density: Factor, of_row: tuple[Operand, ...], weights: Operand) -> bool:
        held = self._representations.held
        is_row_known = all(held(x).kind == "known" and not held(x).cased for x in of_row)
        has_one_dirichlet = held(weights).kind == "dirichlet" and not held(weights).cased
        is_mixable = held(density.inputs[-1]).kind in _MIXABLE.get(density.detail[0], ())
        return is_row_known and has_one_dirichlet and is_mixable

    def _hoist(self, choice: Location, steps: list[Factor], picked: set[Operand]) -> bool:
        """Adds a plate that does the steps for every position, if they need nothing of the row."""
        position = Location("", imp.INT)
        copied: dict[Operand, Operand] = {choice: position}
        before: list[Node] = []

        def copy(factor: Factor) -> Factor:
            inputs = tuple(copied.get(x, x) for x in factor.inputs)
            if factor.output is None:
                return replace(factor, inputs=inputs)
            output = copied[factor.output] = Location(factor.output.name, factor.output.type)
            return replace(factor, output=output, inputs=inputs)

        def provide(operand: Operand) -> bool:
            """Copies the factors that compute it to `before`. Returns False if it may differ between rows."""
            if isinstance(operand, imp.Constant) or operand in picked or operand in copied:
                return True
            if self._representations.held(operand).cased:
                return False
            if operand in self._outside:
                return True
            maker = self._makers.get(operand)
            if not isinstance(maker, Factor) or maker.kind == "draw" or imp.can_fail(maker.kind, maker.inputs):
                return False
            if not all(map(provide, maker.inputs)):
                return False
            before.append(copy(maker))
            return True

        _, length = steps[0].inputs  # against which the position is checked
        if length in picked or not all(provide(operand) for step in steps for operand in step.inputs):
            return False
        body = Subgraph(tuple(map(copy, steps)), ())
        self._hoisted += [*before, Plate((), "for", copied.get(length, length), position, (), (), body, steps[-1].span)]
        return True


def _depending_on(draw: Factor, nodes: list[Node]) -> tuple[list[Factor], set[Operand]]:
    """The factors among the nodes that depend on the draw, in order, and the values that do."""
    values: set[Operand] = set(draw.outputs)
    factors = []
    for node in nodes:
        if isinstance(node, Factor) and values.intersection(node.inputs):
            factors.append(node)
            values.update(node.outputs)
    return factors, values
