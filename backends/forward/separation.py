"""Separating a graph into the part that an engine fits, and the forward program of its other results.

    a ~ Beta(1, 1);  b ~ Beta(1, 1)            fitted:  a ~ Beta(1, 1);  b ~ Beta(1, 1);  observe …;  results a, b
    observe …                       becomes
    result max(a − b, 0)                       forward, given a and b:  result max(a − b, 0)

The *likelihood* is all that the observations need. The fitted graph is that, with the results that stay in it. The
random values that both graphs need are the *unknowns*: the fitted graph has them as hidden results, and the forward
program as inputs. One that is made inside a plate is handed over as an array, with an item for each repeat.

A check goes to the fitted graph if that costs it no new random value, and otherwise to the forward program.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace

from funfer.backends.binder.use_counts import used_repeatedly
from funfer.backends.forward.ranges import Ranges
from funfer.compiler.analysis.dependence import NEEDS, Dependences, Vertex, analyse, dependences
from funfer.compiler.analysis.signs import RealValues
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import ANY_SIGN, FAMILIES, REAL_LINE
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph, inner, parts, read, walk, weighs
from funfer.compiler.ir.imp import Location, Operand
from funfer.compiler.lowering.leaves import zero
from funfer.compiler.passes.prune import effects, live_part
from funfer.runtime import schema
from funfer.runtime.abi.plan import HIDDEN

_WITH_A_DISTRIBUTION = ("draw", "density", "mass")


@dataclass(frozen=True)
class Separated:
    """`forward` is `None` if the engine answers every result. Its `unknowns` are named by results of `fitted`."""

    whole: Graph
    fitted: Graph
    forward: Graph | None
    unknowns: dict[str, Location]


class Separator:
    """Separates one graph, for any choice of the results that stay."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self._search, self.reals = graph, dependences(graph), RealValues(graph)
        self.nodes = list(walk(graph.body))
        self._makers: dict[Operand, Node] = {output: node for node in self.nodes for output in node.outputs}
        # The gates and plates around each node and each value, from the outermost in.
        self.around: dict[Vertex, tuple[Gate | Plate, ...]] = {}
        self._note_surroundings(graph.body, ())
        self.ranges = Ranges(graph, self.reals)
        self.checks = [node for node in effects(graph) if not weighs(node)]
        self.likelihood = self.needs(node for node in self.nodes if weighs(node) or self._truncates_a_draw(node))

    def _note_surroundings(self, subgraph: Subgraph, around: tuple[Gate | Plate, ...]) -> None:
        for node in subgraph.nodes:
            self.around.update(dict.fromkeys((node, *node.outputs), around))
            if isinstance(node, Plate):
                self.around.update(dict.fromkeys(node.states, (*around, node)))
            for case in inner(node):
                assert not isinstance(node, Factor)
                self._note_surroundings(case, (*around, node))

    def needs(self, vertices: Iterable[Vertex]) -> set[Vertex]:
        return self._search.ancestors(vertices, NEEDS)

    def draws_in(self, vertices: Iterable[Vertex]) -> list[Factor]:
        return [vertex for vertex in vertices if isinstance(vertex, Factor) and vertex.kind == "draw"]

    def _truncates_a_draw(self, node: Node) -> bool:
        """Whether it limits the range of a linear function of a draw from the whole line, as an observation might."""
        if not (isinstance(node, Factor) and node.kind == "require") or node.detail[0] in ANY_SIGN:
            return False
        [parameter] = node.inputs
        if parameter not in self.reals.continuous or parameter in self.reals.nonlinear:
            return False
        sources = self._search.sources([parameter], through=lambda factor: factor.kind != "draw")
        draws = self.draws_in(self._makers[source] for source in sources if source in self._makers)
        return any(FAMILIES[draw.detail[0]].support == REAL_LINE for draw in draws)

    def separate(self, staying: Collection[int], keeps_whole: bool = False) -> Separated:
        """`staying` are the positions of the results that the engine answers.

        If it `keeps_whole`, the fitted graph loses nothing, but hides the other results.
        """
        graph, values = self.graph, self.graph.body.values
        leaving = [at for at in range(len(values)) if at not in staying]
        fitted = self.likelihood | self.needs(values[at] for at in staying)
        if not leaving and all(node in fitted for node in self.nodes):
            return Separated(graph, graph, None, {})

        roots: list[Vertex] = [values[at] for at in leaving]
        of_results = self.needs(roots)
        fitted |= self.needs(check for check in self.checks if self._is_summed_out(check, fitted, of_results))
        fitted |= self.needs(self._free_checks(fitted))
        roots += [check for check in self.checks if check not in fitted and not self.ranges.always_holds(check)]
        if not roots:
            return Separated(graph, self._part(fitted, range(len(values))), None, {})

        unknowns = self._unknowns(roots, fitted)
        kept = graph if keeps_whole else self._part(fitted, staying)
        if keeps_whole:
            results = (
                own if at in staying else replace(own, name=f"{HIDDEN}kept {at}") for at, own in enumerate(kept.results)
            )
            kept = analyse(kept.inputs, kept.body, tuple(results))
        exposing, names = with_unknowns(kept, unknowns)
        inputs = {name: Location("", self._handed_over_type(unknown)) for unknown, name in names.items()}
        reading = self._reading(graph.body, {unknown: inputs[name] for unknown, name in names.items()})
        return Separated(graph, exposing, self._forward(reading, list(inputs.values()), roots, leaving), inputs)

    def _forward(self, body: Subgraph, inputs: list[Location], roots: list[Vertex], results: list[int]) -> Graph:
        """Each input is the output of a `latent`, so that what depends on it counts as random."""
        graph = self.graph
        stand_ins = tuple(Factor("latent", location, (), self.nodes[0].span) for location in inputs)
        body = Subgraph(stand_ins + body.nodes, tuple(body.values[at] for at in results))
        identities = set(map(_identity, roots))
        checks = [node for node in walk(body) if _identity(node) in identities]
        live = Dependences(body).ancestors([*body.values, *checks, *stand_ins], NEEDS)
        return analyse(graph.inputs, live_part(body, body.values, live), tuple(graph.results[at] for at in results))

    def likelihood_alone(self) -> Graph:
        return self._part(self.likelihood, ())

    def _part(self, live: set[Vertex], results: Iterable[int]) -> Graph:
        chosen = sorted(results)
        body = live_part(self.graph.body, tuple(self.graph.body.values[at] for at in chosen), live)
        return analyse(self.graph.inputs, body, tuple(self.graph.results[at] for at in chosen))

    # Checks

    def _is_summed_out(self, check: Node, fitted: set[Vertex], of_results: set[Vertex]) -> bool:
        """Whether it needs only discrete values, which no forward result does. The engine then misses no failure."""
        if self.graph.random.isdisjoint(x for part in (check, *self.around[check]) for x in read(part)):
            return False
        values = [x for x in self.needs([check, *check.outputs]) if x in self.graph.random]
        return self.reals.continuous.isdisjoint(values) and all(x in fitted or x not in of_results for x in values)

    def _free_checks(self, fitted: set[Vertex]) -> Iterator[Node]:
        """Those that need no more random values. A range is left out if it is only that of a forward draw."""
        distributions = [x for x in fitted if isinstance(x, Factor) and x.kind in _WITH_A_DISTRIBUTION]
        parameters = self.needs(x for distribution in distributions for x in distribution.inputs)
        costly = self._search.descendants((x for x in self.graph.random if x not in fitted), NEEDS)
        for check in self.checks:
            if isinstance(check, Factor) and check.kind == "draw":
                continue  # it is checked where it is drawn
            is_range = isinstance(check, Factor) and check.kind == "require"
            if is_range and read(check)[0] in self.graph.random and read(check)[0] not in parameters:
                continue
            if check not in costly:
                yield check

    # Unknowns

    def _unknowns(self, roots: list[Vertex], fitted: set[Vertex]) -> list[Location]:
        """The fitted values that the forward program needs for its `roots`.

        A value inside a chain or a random branch cannot be handed over, so that node is then moved to `fitted`.
        """
        while True:
            handed_over = self._handed_over(fitted)
            needed = self._search.ancestors(roots, NEEDS, lambda vertex: vertex not in handed_over)  # noqa: B023
            unknowns = [x for x in self._locations() if x in needed and x in handed_over]
            blocks = {block for x in unknowns for block in self.around[x] if not self._is_plain(block)}
            if not blocks:
                return unknowns
            within = [x for block in blocks for part in parts(block) for x in (part, *part.outputs) if x in needed]
            fitted |= self.needs(within)
            roots[:] = [root for root in roots if isinstance(root, Location | imp.Constant) or root not in fitted]

    def _locations(self) -> Iterator[Location]:
        for node in self.nodes:
            yield from (*node.outputs, *(node.states if isinstance(node, Plate) else ()))

    def _is_plain(self, block: Gate | Plate) -> bool:
        """Whether it is a loop without a state, or a branch, that the data decides."""
        return self.graph.random.isdisjoint(read(block)) and not (isinstance(block, Plate) and block.states)

    def _handed_over(self, fitted: set[Vertex]) -> set[Vertex]:
        """The fitted random values that the forward program does not compute again.

        It computes a function of values that the engine has as variables anyway. So a regression hands over its
        coefficients, and not the mean of each row.
        """
        variables = used_repeatedly(self._part(fitted, ()), set())
        handed_over: set[Vertex] = set()

        def is_at_hand(x: Operand) -> bool:
            return x not in handed_over or x in variables

        def visit(subgraph: Subgraph) -> None:
            for node in subgraph.nodes:
                if isinstance(node, Plate):
                    handed_over.update(x for x in node.states if x in fitted and x in self.graph.random)
                for case in inner(node):
                    visit(case)
                for at, output in enumerate(node.outputs):
                    if isinstance(node, Factor):
                        is_computed = node.kind != "draw" and all(map(is_at_hand, node.inputs))
                    else:
                        is_computed = self._is_plain(node) and all(x.values[at] not in handed_over for x in inner(node))
                    if not is_computed and output in fitted and output in self.graph.random:
                        handed_over.add(output)

        visit(self.graph.body)
        return handed_over

    def _handed_over_type(self, unknown: Location) -> imp.Type:
        plates = [block for block in self.around[unknown] if isinstance(block, Plate)]
        return imp.Type(unknown.type.base, unknown.type.rank + len(plates))

    def _reading(self, subgraph: Subgraph, inputs: dict[Location, Location]) -> Subgraph:
        """The subgraph with each unknown read from its input. The node that made it gives a value that nothing uses."""
        nodes: list[Node] = []
        for node in subgraph.nodes:
            outputs = tuple(Location("", x.type) if x in inputs else x for x in node.outputs)
            if isinstance(node, Factor):
                nodes.append(node if outputs == node.outputs else replace(node, output=outputs[0]))
            elif isinstance(node, Gate):
                then, otherwise = (self._reading(case, inputs) for case in inner(node))
                nodes.append(replace(node, outputs=outputs, then=then, otherwise=otherwise))
            else:
                nodes.append(replace(node, outputs=outputs, body=self._reading(node.body, inputs)))
            for unknown in node.outputs:
                if unknown in inputs:
                    positions = [block.position for block in self.around[unknown] if isinstance(block, Plate)]
                    nodes.append(Factor("unknown", unknown, (inputs[unknown], *positions), node.span))
        return Subgraph(tuple(nodes), subgraph.values)


def _identity(vertex: Vertex) -> Vertex:
    """A plate is known by its position, which outlives a rewriting of its body."""
    return vertex.position if isinstance(vertex, Plate) else vertex


def with_unknowns(graph: Graph, unknowns: list[Location]) -> tuple[Graph, dict[Location, str]]:
    """The graph with each unknown among its results, and the name of that result."""
    body, lifted = _lifted(graph.body, unknowns)
    results, values, names = list(graph.results), list(graph.body.values), {}
    for unknown in unknowns:
        value = lifted[unknown]
        if value not in values:
            span = next(node.span for node in walk(graph.body) if unknown in node.outputs)
            axes = (None,) * value.type.rank
            results.append(
                imp.Result(f"{HIDDEN}{unknown.name} {len(results)}", schema.Scalar(value.type.base), axes, span)
            )
            values.append(value)
        names[unknown] = results[values.index(value)].name
    return analyse(graph.inputs, Subgraph(body.nodes, tuple(values)), tuple(results)), names


def _lifted(subgraph: Subgraph, unknowns: list[Location]) -> tuple[Subgraph, dict[Location, Location]]:
    """The subgraph, and for each unknown in it a value of the subgraph itself that holds that unknown."""
    nodes: list[Node] = []
    lifted: dict[Location, Location] = {}
    for node in subgraph.nodes:
        lifted |= {x: x for x in node.outputs if x in unknowns}
        if isinstance(node, Factor):
            nodes.append(node)
            continue
        cases, inside = zip(*(_lifted(case, unknowns) for case in inner(node)), strict=True)
        outputs, yielded = list(node.outputs), list(zip(*(case.values for case in cases), strict=True))
        for unknown, value in (pair for found in inside for pair in found.items()):
            # The other case of a gate yields a zero that is never read.
            by_case = tuple(found.get(unknown, zero(value.type)) for found in inside)
            if by_case not in yielded:
                yielded.append(by_case)
                outputs.append(Location(value.name, value.type.array if isinstance(node, Plate) else value.type))
            lifted[unknown] = outputs[yielded.index(by_case)]
        grown = [Subgraph(case.nodes, tuple(each[at] for each in yielded)) for at, case in enumerate(cases)]
        if isinstance(node, Gate):
            nodes.append(replace(node, outputs=tuple(outputs), then=grown[0], otherwise=grown[1]))
        else:
            nodes.append(replace(node, outputs=tuple(outputs), body=grown[0]))
    return Subgraph(tuple(nodes), subgraph.values), lifted
