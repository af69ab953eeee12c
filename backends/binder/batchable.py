"""Whether a model can learn from its data a batch of rows at a time, and which inputs may be split for that.

What a repeat of a loop over rows makes is local to its row. Everything else is the *base* of the model. With θ the
base's variables and z a row's own, the posterior is

    p(θ | rows) ∝ p(θ) · Π over rows of ∫ p(row, z | θ) dz

so a batch of rows is one factor on θ. `row_tracing` finds the loops; this module finds what else must hold.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace

from funfer.backends.binder.format_1_keys import format_1_words
from funfer.backends.binder.meanings import KeyWords, Meanings
from funfer.backends.binder.representation import Representations
from funfer.backends.binder.row_tracing import RowTrace, trace_rows
from funfer.backends.binder.whole_indexes import indexes_read_whole
from funfer.backends.nonlinear.extract import Extracted
from funfer.compiler.analysis.dependence import NEEDS, Edge, Vertex, dependences
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Graph, Node, read, walk, weighs
from funfer.compiler.pipeline import Stages
from funfer.runtime.abi.plan import Obstacle, RowGroup, Split

_AFFECTS = NEEDS | {Edge.START}
# A loop's count decides only how many variables there are, and not what any of them means.
_SHAPES = _AFFECTS - {Edge.COUNT}


class Splitting:
    """`split` is what the runtime needs to know. The rest is for the binder:

    - `loops` gives each loop over rows the number of its group of inputs, and `length_checks` does so for each
      comparison of two numbers of rows;
    - `in_rows` holds the nodes inside those loops;
    - `words` are what the keys of the base's variables are made from. There are none before `name_variables`.

    If there is a forward program, the rows must also be apart in the `whole` graph. `groups_of_rows` is then `loops`
    and `length_checks` for that program, by each loop's position and each comparison's output.

    The `chosen` inputs stand for discrete draws. A case of them that the base rules out is dropped for good, so
    whatever weighs them there is fixed, as the prior of a shared variable is.
    """

    def __init__(
        self,
        graph: Graph,
        representations: Representations,
        whole: Graph | None = None,
        chosen: Collection[imp.Location] = (),
    ) -> None:
        self._graph = graph
        trace, entangled = trace_rows(graph, {})
        of_whole = trace
        if whole is not None:
            of_whole, entangled = trace_rows(whole, entangled)
            trace, entangled = trace_rows(graph, entangled)
        names = of_whole.groups()
        group_of = {name: number for number, group in enumerate(names) for name in group}
        self.loops = {loop: group_of[name] for loop, name in trace.loops.items()}
        self.length_checks = {check: group_of[name] for check, name in trace.length_checks.items()}
        self.in_rows = {node for loop in self.loops for node in walk(loop.body)}
        self.groups_of_rows = {loop.position: group_of[name] for loop, name in of_whole.loops.items()}
        self.groups_of_rows |= {check.outputs[0]: group_of[name] for check, name in of_whole.length_checks.items()}
        groups = tuple(_row_group(group, of_whole) for group in names)

        nodes = list(walk(graph.body))
        base = [node for node in nodes if node not in self.in_rows and node not in self.loops]
        observations = [node for node in nodes if weighs(node)]
        behind_observations = dependences(graph).ancestors(observations, _AFFECTS)
        shared = [node for node in base if node in behind_observations and self._touches_random(node)]
        if chosen:
            of_choices = dependences(graph).descendants(chosen, NEEDS)
            shared += [node for node in base if weighs(node) and node in of_choices]
        relevant = tuple(given.declaration.name for given in self._inputs_among(behind_observations))

        if any(group.is_observed for group in groups):
            obstacle = next(_obstacles(shared, representations), None)
        else:
            no_loop = Obstacle("it has no loop that observes the rows of an input", None)
            obstacle = next((why for name, why in entangled.items() if name in relevant), no_loop)
        whole_indexes = () if obstacle else indexes_read_whole(graph, self.in_rows)
        self.split = Split(groups, relevant, self._fixed_inputs(shared, entangled), obstacle, whole_indexes)
        self._base, self._behind_observations = base, behind_observations
        self.words = KeyWords()

    def name_variables(
        self, stages: Stages, written: Graph, extracted: Extracted, representations: Representations
    ) -> None:
        """`written` is the graph that the passes began with. It does nothing if the model cannot be split."""
        if self.split.obstacle:
            return
        if stages.placement == "format 1":
            self.words = format_1_words(self._graph, self._base)
        else:
            meanings = Meanings(stages, written, extracted, representations, self._base, self._behind_observations)
            self.words = meanings.words
        self.split = replace(self.split, meanings=tuple(self.words.meanings))

    def _touches_random(self, node: Node) -> bool:
        return not self._graph.random.isdisjoint((*node.outputs, *read(node)))

    def _inputs_among(self, vertices: set[Vertex]) -> list[imp.Input]:
        return [given for given in self._graph.inputs if not vertices.isdisjoint(given.locations)]

    def _fixed_inputs(self, shared: list[Node], entangled: dict[str, Obstacle]) -> dict[str, Obstacle]:
        """The inputs that the shared variables' priors and observations read, with why each cannot change."""
        fixed = {}
        for given in self._inputs_among(dependences(self._graph).ancestors(shared, _SHAPES)):
            name = given.declaration.name
            shapes = Obstacle(f"`{name}` shapes the variables that the rows share", given.span)
            fixed[name] = entangled.get(name, shapes)
        return fixed


def _row_group(names: tuple[str, ...], trace: RowTrace) -> RowGroup:
    loops = [loop for loop, name in trace.loops.items() if name in names]
    return RowGroup(
        inputs=names,
        results=tuple(result for result, name in trace.results.items() if name in names),
        is_observed=any(weighs(node) for loop in loops for node in walk(loop.body)),
        is_measured=not trace.measured.isdisjoint(names),
    )


def _obstacles(shared: list[Node], representations: Representations) -> Iterator[Obstacle]:
    """The shared nodes on which a batch has no way to send a message."""
    for node in shared:
        if isinstance(node, Factor) and node.kind == "row":
            yield Obstacle("this mixture is outside the loops over rows", node.span)
        is_discrete = any(representations.held(x).cased for x in (*node.outputs, *read(node)))
        if is_discrete and not representations.is_variational:
            yield Obstacle("under `ep`, the rows cannot share this discrete value", node.span)
