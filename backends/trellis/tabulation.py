"""A model's own kernel, which runs the stages of its schedule on the data, and so lists the layers of its trellis."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from funfer.backends.evaluator import known
from funfer.backends.evaluator.graphs import machine_type
from funfer.backends.evaluator.heap import HeapArray, new_array, new_words, push, record, succeeded
from funfer.backends.llvm.code import Code, kernel
from funfer.backends.llvm.values import INT, REAL, Cell, Operand, Pointer, Value, View
from funfer.backends.numerics.special import log_add
from funfer.backends.trellis import transitions
from funfer.backends.trellis.paths import PathWriter
from funfer.backends.trellis.schedule import (
    Chain,
    Nest,
    NoTrellis,
    Plain,
    Reading,
    Schedule,
    Stage,
    Step,
    draws,
    free,
    needs,
)
from funfer.backends.trellis.transitions import append_layer, layer_at, layer_count
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph
from funfer.compiler.ir.imp import Location
from funfer.runtime.abi.plan import TrellisProgram
from funfer.runtime.abi.trellis import LAYER_SHIFT, MOST_COLUMNS, MOST_PATHS, PLACE_MASK, Transition, Trellis

_MOST_PATHS_OF_A_NODE = 256  # the outcomes of the draws that only weigh one state, as a mixture's choice does


def trellis_program(graph: Graph) -> TrellisProgram | None:
    def write(code: Code, trellis: View) -> int:
        _Writer(code, trellis, graph, Schedule(graph)).write()
        return 1

    try:
        return TrellisProgram(kernel(write, Trellis), known.lookups(graph))
    except NoTrellis:
        return None


class _Writer(PathWriter):
    """Outside a step, the value of a random location is its reference, or an array of those.

    `_last` is the transition to the last layer, and `_columns` has the address of each held location's values there.
    `carried` always lists the held locations that later stages read.
    """

    def __init__(self, code: Code, trellis: View, graph: Graph, schedule: Schedule) -> None:
        super().__init__(code, trellis, graph)
        self._schedule = schedule
        self._columns: dict[Location, Cell] = {}
        one_state = record(code, trellis, Transition, count=1)
        self._last = code.cell(one_state.address)
        self._node_weights = code.cell(append_layer(code, trellis, one_state).address)

    def write(self) -> None:
        self._stages(self._schedule.stages, carried=[])
        for value in self._graph.body.values:
            self._append_result(self._as_references(value), value.type.rank)
        self._run.log_weight = self._log_weight.value

    def _append_result(self, value: Value, rank: int) -> None:
        code, trellis = self._code, self._run
        for level in range(rank):
            for array in self._arrays(value, level):
                Pointer.at(push(code, trellis, trellis.lengths, 1), INT)[0] = array.length
        if not rank:
            Pointer.at(push(code, trellis, trellis.references, 1), INT)[0] = value
            return
        for array in self._arrays(value, rank - 1):
            copy, items = Pointer.at(push(code, trellis, trellis.references, array.length), INT), array.items
            for i in code.range(array.length):
                copy[i] = items[i]

    # References

    def _reference(self, layer: Operand, table: Value) -> Value:
        place: Value = (table - self._run.heap.address) >> 3
        return (self._code.value(layer) << LAYER_SHIFT) | place

    def _reference_to_column(self, location: Location) -> Value:
        return self._reference(layer_count(self._run) - 1, self._columns[location].value)

    def _as_references(self, operand: imp.Operand) -> Value:
        value = self._get(operand)
        return value if self._schedule.is_random(operand) else self._refer_to_known(value.bits(), operand.type.rank)

    def _refer_to_known(self, word: Value, rank: int) -> Value:
        if not rank:
            table = new_words(self._code, self._run, 1)
            table[0] = word
            return self._reference(0, table.address)
        array = View(HeapArray, word)
        copy = new_array(self._code, self._run, array.length)
        for i in self._code.range(array.length):
            copy.items[i] = self._refer_to_known(array.items[i], rank - 1)
        return copy.address

    @contextmanager
    def _given(self, words: Mapping[Location, Value]) -> Iterator[None]:
        """Inside the block, these locations have their values in one state."""
        outside = dict(self._values)
        self._values.update({location: word.bits(machine_type(location.type)) for location, word in words.items()})
        yield
        self._values = outside

    # Stages

    def _stages(self, stages: Sequence[Stage], carried: Sequence[Location]) -> None:
        last_need = {location: place for place, stage in enumerate(stages) for location in needs(stage)}
        held = list(carried)
        for place, stage in enumerate(stages):
            live = [own for own in held if own in carried or last_need.get(own, -1) > place]
            match stage:
                case Plain(Factor("item", Location() as output, (array, position))) if (
                    output in self._schedule.referred
                ):
                    self._values[output] = View(HeapArray, self._get(array)).items[self._get(position)]
                case Plain():
                    self._nodes([stage.node])
                case Step():
                    self._append(self._transition(stage.nodes, {own: own for own in (*live, *stage.outputs)}))
                    self._values.update({output: self._reference_to_column(output) for output in stage.outputs})
                    held += stage.outputs
                case Chain():
                    self._chain(stage, live)
                    held += [output for output in stage.plate.outputs if output in self._schedule.held]
                case Reading():
                    self._read(stage.node)
                case Nest():
                    self._nest(stage, [own for own in held if own in carried or last_need.get(own, -1) >= place])

    def _nest(self, nest: Nest, carried: Sequence[Location]) -> None:
        code, node = self._code, nest.node

        def words(stages: Sequence[Stage], case: Subgraph) -> list[Value]:
            self._stages(stages, carried)
            return [
                self._as_references(value) if output in self._schedule.referred else self._get(value).bits()
                for output, value in zip(node.outputs, case.values, strict=True)
            ]

        if isinstance(node, Gate):
            cells = [code.cell(0) for _ in node.outputs]
            for holds in code.either(self._get(node.selector)):
                made = words(nest.cases[0], node.then) if holds else words(nest.cases[1], node.otherwise)
                for cell, word in zip(cells, made, strict=True):
                    cell.value = word
            for output, cell in zip(node.outputs, cells, strict=True):
                is_reference = output in self._schedule.referred
                self._values[output] = cell.value.bits(INT if is_reference else machine_type(output.type))
            return
        count = self._count(node)
        arrays = [new_array(code, self._run, count) for _ in node.outputs]
        for i in self._repeats(count):
            self._values[node.position] = i
            for array, word in zip(arrays, words(nest.cases[0], node.body), strict=True):
                array.items[i] = word
        self._values.update({output: array.address for output, array in zip(node.outputs, arrays, strict=True)})

    def _read(self, node: Node) -> None:
        """Makes a table of each output, over the states of the layer that the inputs refer to."""
        code, trellis = self._code, self._run
        references = {own: self._values[own] for own in free([node]) if self._schedule.is_random(own)}
        layer = code.value(0)
        for reference in references.values():
            own = reference >> LAYER_SHIFT
            code.leave_if((own != 0) & (layer != 0) & (own != layer))
            layer |= own
        count = layer_at(trellis, layer).transition.count
        tables = {output: new_words(code, trellis, count) for output in node.outputs}
        for state in code.range(count):
            words = {
                own: trellis.heap[(reference & PLACE_MASK) + (reference >> LAYER_SHIFT == 0).select(0, state)]
                for own, reference in references.items()
            }
            with self._given(words):
                for _ in self._one_path([node]):
                    for output, table in tables.items():
                        table[state] = self._get(output).bits()
        self._values.update({output: self._reference(layer, table.address) for output, table in tables.items()})

    # Layers

    def _each_state(self, columns: Mapping[Location, Location]) -> Iterator[Value]:
        """Loops over the states of the last layer. Each location takes its value from the column given for it."""
        tables = {own: Pointer.at(self._columns[column].value, INT) for own, column in columns.items()}
        for state in self._code.range(View(Transition, self._last.value).count):
            with self._given({own: table[state] for own, table in tables.items()}):
                yield state

    def _held_inputs(self, nodes: Sequence[Node], others: Iterable[imp.Operand] = ()) -> dict[Location, Location]:
        made = {output for node in nodes for output in node.outputs}
        inputs = [own for own in (*free(nodes), *others) if isinstance(own, Location) and own not in made]
        return {own: own for own in inputs if own in self._schedule.held}

    def _transition(
        self, nodes: Sequence[Node], columns: Mapping[Location, imp.Operand], is_repeated: bool = False
    ) -> Value:
        """From each state through the nodes, to states whose columns have the values of these operands."""
        code, trellis, width = self._code, self._run, len(columns)
        if width > MOST_COLUMNS:
            raise NoTrellis
        row = code.scratch(INT, width + 1)
        for state in self._each_state(self._held_inputs(nodes, columns.values())):
            for log_weight in self._each_path(nodes, MOST_PATHS):
                for place, operand in enumerate(columns.values()):
                    row[place] = self._get(operand).bits()
                succeeded(transitions.add_path(code, trellis, state, row, width, log_weight))
        last = View(Transition, self._last.value)
        transition = View(Transition, succeeded(transitions.close(code, trellis, last, width, int(is_repeated))))
        for place, location in enumerate(columns):
            if location not in self._columns:
                self._columns[location] = code.cell(0)
            self._columns[location].value = (transition.values + place * transition.count).address
        return transition.address

    def _append(self, transition: Value) -> None:
        self._last.value = transition
        self._node_weights.value = append_layer(self._code, self._run, View(Transition, transition)).address

    def _weigh_states(self, nodes: Sequence[Node], renamed: Mapping[Location, Location]) -> None:
        """Multiplies each node of the last layer by the sum over the paths through these nodes."""
        if not nodes:
            return
        code, log_weights = self._code, Pointer.at(self._node_weights.value, REAL)
        for state in self._each_state({own: renamed.get(own, own) for own in self._held_inputs(nodes)}):
            total = code.cell(-math.inf)
            for log_weight in self._each_path(nodes, _MOST_PATHS_OF_A_NODE):
                total.value = log_add(total.value, log_weight) if draws(nodes) else log_weight
            log_weights[state] += total.value

    def _chain(self, chain: Chain, live: Sequence[Location]) -> None:
        """States that are known, such as a counter, are kept out of the layers."""
        code, plate, held = self._code, chain.plate, self._schedule.held
        read_in_body = set(free(plate.body.nodes)).union(plate.body.values)
        outer = [own for own in free([plate]) if own in held and own in read_in_body]
        carried: dict[Location, imp.Operand] = {own: own for own in (*live, *outer)}
        starts = dict(zip(plate.states, plate.starts, strict=True))
        following = dict(zip(plate.states, plate.body.values, strict=True))
        random = [state for state in plate.states if state in held]
        known_states = {state: code.cell(self._get(start)) for state, start in starts.items() if state not in held}
        count = self._count(plate)
        scanned = {own: new_array(code, self._run, count + 1) for own in plate.states if plate.repetition == "scan"}
        items = {state: array.items for state, array in scanned.items()}

        def present(state: Location) -> Value:
            return self._reference_to_column(state) if state in held else known_states[state].value

        def record_states(position: Value) -> None:
            for state, array in items.items():
                array[position] = present(state).bits()

        self._nodes(chain.invariant)
        self._append(self._transition((), carried | {state: starts[state] for state in random}))
        transition, is_settled = code.cell(0), code.cell(False)
        for i in self._repeats(count):
            record_states(i)
            self._values[plate.position] = i
            self._values.update({state: cell.value for state, cell in known_states.items()})
            self._nodes(chain.of_row)
            self._weigh_states(chain.before, {})
            with code.when(~is_settled.value):
                columns = carried | {state: following[state] for state in random}
                transition.value = self._transition(chain.moves, columns, is_repeated=True)
                if chain.is_stationary:
                    old, new = (View(Transition, own.value).values.address for own in (self._last, transition))
                    is_settled.value = old == new
            self._append(transition.value)
            self._weigh_states(chain.after, _states_by_value(plate, random))
            for state, cell in known_states.items():
                cell.value = self._get(following[state])
        record_states(count)

        for state, output in zip(plate.states, plate.outputs, strict=True):
            self._values[output] = scanned[state].address if scanned else present(state)
            if output in held:
                self._columns[output] = self._columns[state]


def _states_by_value(plate: Plate, random: Sequence[Location]) -> dict[Location, Location]:
    """For each location that a repeat passes on, the state that it becomes."""
    pairs = zip(plate.body.values, plate.states, strict=True)
    return {value: state for value, state in pairs if isinstance(value, Location) and state in random}
