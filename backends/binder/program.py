"""Writing a model's binder, by walking its factor graph once. `plan` is the way in.

The binder has the shape of the program. A gate on a known selector is a branch, a plate is a loop, and each factor is
the code that its own module writes. After the last node it turns the constraints into sites, and asks for the results.
"""

from collections.abc import Iterator, Sequence

from funfer.backends.binder import case_tables, events, mixtures, observations, operations, outputs
from funfer.backends.binder.batchable import Splitting
from funfer.backends.binder.chains import ChainStates
from funfer.backends.binder.draws import DistributionBinder
from funfer.backends.binder.loops import Loops
from funfer.backends.binder.networks import BayesianNetwork
from funfer.backends.binder.nonlinear_sites import NonlinearSites
from funfer.backends.binder.prefetch import Prefetcher
from funfer.backends.binder.representation import FORM, Representation, Representations
from funfer.backends.binder.variable_keys import VariableKeys
from funfer.backends.binder.writer import KNOWN_INT, BinderWriter, SourcePlace, Staged, machine_type
from funfer.backends.evaluator import known
from funfer.backends.evaluator.graphs import MAX_REPEATS
from funfer.backends.evaluator.heap import new_array, succeeded
from funfer.backends.evaluator.origins import Origins
from funfer.backends.llvm.code import Code, kernel
from funfer.backends.llvm.values import Operand, Pointer, Value, View
from funfer.backends.nonlinear import evaluation
from funfer.backends.nonlinear.expressions import NonlinearFactor, NonlinearTerm
from funfer.backends.nonlinear.extract import Extracted
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph, read, reads, walk
from funfer.runtime.abi.binding import FOR_CASES, FOR_CONJUGATES, FOR_NONLINEAR, FOR_VMP, PARAMETERS, Binding
from funfer.runtime.abi.discrete import DEAD
from funfer.runtime.abi.plan import Plan, ResultSpec
from funfer.runtime.errors import Span


def nonlinear_terms(graph: Graph) -> list[NonlinearTerm]:
    return list(dict.fromkeys(node.term for node in walk(graph.body) if isinstance(node, NonlinearFactor)))


def plan(extracted: Extracted, representations: Representations, splitting: Splitting, engine: str) -> Plan:
    """All that the runtime needs to bind this model to any data."""
    graph = extracted.graph
    origins, terms = Origins(graph), nonlinear_terms(graph)
    tables = _tables(representations, engine, has_nonlinear_sites=bool(terms))

    def write(code: Code, binding: View) -> int:
        _empty(code, binding, tables)
        out = BinderWriter(code, binding, origins, representations.is_variational)
        _Binder(out, graph, representations, splitting).write()
        return 1

    binder = kernel(write, Binding)
    # `exact` solves its nonlinear terms in Python.
    rules = tuple(evaluation.compile_term(term) for term in terms if engine == "ep")
    return Plan(
        binder=binder,
        inputs=tuple(given.declaration.name for given in graph.inputs),
        lookups=known.lookups(graph),
        tables=tables,
        origins=tuple(origins.all),
        results=tuple(_results(extracted, representations)),
        rules=rules,
        engine=engine,
        split=splitting.split,
    )


def _tables(representations: Representations, engine: str, has_nonlinear_sites: bool) -> tuple[str, ...]:
    """The tables and buffers of the binding that this model may fill."""
    tables = [name for name in PARAMETERS if name not in FOR_CASES + FOR_NONLINEAR + FOR_VMP]
    if has_nonlinear_sites:
        tables += FOR_NONLINEAR
    if representations.is_variational:
        tables += FOR_VMP
    if representations.has_cases or engine == "exact":
        tables += FOR_CASES
    if representations.has_conjugates or representations.is_variational:
        tables += FOR_CONJUGATES
    return (*tables, "key_ranges")


def _results(extracted: Extracted, representations: Representations) -> Iterator[ResultSpec]:
    graph = extracted.graph
    for result, value, family in zip(graph.results, graph.body.values, extracted.families, strict=True):
        own = representations.held(value)
        mixture = extracted.labels.get(value)
        kind = "quantity" if family else own.kind if mixture is None else "label"
        yield ResultSpec(
            result.name, result.type, result.axes, kind, bool(own.cased), result.span, family or "", mixture
        )


def _empty(code: Code, binding: View, tables: Sequence[str]) -> None:
    """A binding may be used again. Gaussian and discrete variables are both numbered from 1."""
    binding.top, binding.variables, binding.row = binding.heap.address, 1, -1
    for bucket in code.range(binding.has_buckets * 2 * binding.constraint.room):
        binding.buckets[bucket] = 0
    binding.log_weight, binding.observed, binding.has_buckets, binding.is_in_rows = 0.0, 0, 0, 0
    binding.is_in_chain, binding.left_out = 0, 0
    for name in tables:
        getattr(binding, name).count = 0
    if "sizes" in tables:
        binding.sizes.count = binding.sizes.items[0] = 1


class _Binder:
    """`values` has the staged value of each location whose node has been written."""

    def __init__(self, out: BinderWriter, graph: Graph, representations: Representations, splitting: Splitting) -> None:
        self.out, self.code, self.binding, self.origins = out, out.code, out.binding, out.origins
        self.graph, self.representations, self.splitting = graph, representations, splitting
        self.rules = {term: number for number, term in enumerate(nonlinear_terms(graph))}
        self.has_atoms = representations.may_meet_atoms(graph.body)
        self.values: dict[imp.Operand, Staged] = {}
        self.prefetcher, self.loops = Prefetcher(), Loops(out, graph, representations)
        # The binding's `inputs` are the columns, then the lookups, then a word for each group of rows.
        words = self._read_columns(self.binding.inputs)
        self.lookups = {lookup: words[k] for k, lookup in enumerate(known.lookups(graph))}
        self.keys = VariableKeys(self.code, self.binding, splitting, has_rows=words + len(self.lookups))

    def _read_columns(self, words: Pointer) -> Pointer:
        """Each has the address of its values, and of its offsets at each level. Returns the words that follow."""
        at = 0
        for given in self.graph.inputs:
            for location in given.locations:
                column = known.column(self.code, self.binding, words + at, location.type)
                self.values[location] = Staged(column, Representation(location.type))
                self.prefetcher.column(location, words + at)
                at += 1 + location.type.rank
        return words + at

    def write(self) -> None:
        network = BayesianNetwork(self.graph.body.nodes)
        drawn = self._bind_network(network) if network.numbers else None
        self._nodes(network.other_nodes)
        self.keys.unshared()

        of_network, others = [], []
        place = 0  # in the binding's `results`
        for result, value in zip(self.graph.results, self.graph.body.values, strict=True):
            if value in network.numbers:
                of_network.append((result, value, place))
                place += 1
            else:
                self._enter(result.span, (value,), is_base=False)
                staged = outputs.with_cases_merged(self.out, self._get(value))
                others.append((staged, self.out.place, place))
                place += outputs.count_arrays(self.out, staged)
        events.constraints_to_sites(self.code, self.binding, self.representations.has_cases)
        if drawn and of_network:
            network.ask(self.out, drawn, of_network)
        for staged, source_place, first in others:
            self.out.place = source_place
            for place, array in enumerate(outputs.ask(self.out, staged), first):
                self.binding.results[place] = array.address

    def _bind_network(self, network: BayesianNetwork) -> Pointer:
        """Only the variables that other nodes read become values."""
        drawn = network.bind(self.out)
        for operand in dict.fromkeys(operand for node in network.other_nodes for operand in reads(node)):
            if operand in network.numbers:
                self.values[operand] = Staged(drawn[network.numbers[operand]], self.representations.held(operand))
        return drawn

    # Values

    def _get(self, operand: imp.Operand) -> Staged:
        if isinstance(operand, imp.Location):
            return self.values[operand]
        representation = Representation(operand.type)
        if operand.type.rank:
            return Staged(new_array(self.code, self.binding, 0).address, representation)
        return Staged(self.code.value(operand.value, machine_type(representation)), representation)

    def _get_as(self, operand: imp.Operand, representation: Representation) -> Value:
        return self.out.converted(self._get(operand), representation).value

    def _define(self, location: imp.Location, staged: Staged) -> None:
        """A form that is used more than once becomes a variable here, so that its uses share its noise."""
        words = self.splitting.words
        if staged.representation.leaf == FORM and (location in self.representations.shared or location in words.held):
            self.keys.defining(location)
            staged = staged if location in self.representations.pinned else operations.merge_cases(self.out, staged)
            staged = operations.materialise(self.out, staged, self.keys.terms_if_held(location, MAX_REPEATS))
        if staged.representation == FORM:
            scale = self._get(words.scales[location]) if location in words.scales else None
            self.keys.measure(location, staged, scale)
        self.values[location] = self.out.converted(staged, self.representations.held(location))

    def _enter(self, span: Span, operands: tuple[imp.Operand, ...], is_base: bool) -> None:
        self.out.place = SourcePlace(span, operands, self._row_of(operands), self.origins, is_base)

    def _row_of(self, operands: tuple[imp.Operand, ...]) -> Operand:
        """The row of data that they came from, for an error to name, or −1."""
        row = self.origins.row(operands)
        if row is None or (isinstance(row, imp.Location) and row not in self.values):
            return -1
        position = self._get(row)
        return -1 if position.is_cased else position.value

    # Nodes

    def _nodes(self, nodes: Sequence[Node]) -> None:
        for node in nodes:
            # A mixture's parts are made once, but only the rows give them weight.
            is_part = isinstance(node, Factor) and node.kind == "part"
            self._enter(node.span, read(node), not is_part and node not in self.splitting.in_rows)
            with self.keys.around(node):
                made = self.loops.computed(node, self._node)
            for output, staged in zip(node.outputs, made, strict=True):
                self._define(output, staged)

    def _node(self, node: Node) -> list[Staged]:
        if isinstance(node, Gate):
            return self._gate(node) if self._get(node.selector).is_cased else self._branch(node)
        if isinstance(node, Plate):
            return self._repeat(node)
        out, operands = self.out, [self._get(operand) for operand in node.inputs]
        if isinstance(node, NonlinearFactor):
            sites = NonlinearSites(out, node, self.rules[node.term])
            if node.kind == "choice":
                return [sites.bind_choice(operands, self.representations.made(node.outputs[0]))]
            return sites.bind(operands)
        if node in self.splitting.length_checks:
            operands = [Staged(self.keys.compared(node, length.value), KNOWN_INT) for length in operands]
        self.prefetcher.follow(node, self.values)
        match node.kind:
            case "observe":
                observations.observe(out, operands[0], self.has_atoms)
            case "require":
                observations.require(out, operands[0], *node.detail)
            case "density":
                DistributionBinder(out, node.detail, operands[1:]).density(operands[0], self.has_atoms)
            case "draw":
                return [DistributionBinder(out, node.detail, operands).draw(self.representations.made(node.outputs[0]))]
            case "part":
                mixtures.part(out, node.detail, operands)
            case "row":
                mixtures.row(out, node.detail, operands)
            case "row label":
                # It only holds a place in the result's array. The runtime works out its distribution.
                return [Staged(self.code.value(0), KNOWN_INT)]
            case "size" | "label":
                return [Staged(known.looked_up(node, self.lookups, out.check), KNOWN_INT)]
            case op:
                staged = operations.operate(out, op, operands, self.representations.made(node.outputs[0]), node.detail)
                return [
                    operations.discretise(out, staged) if node.output in self.representations.discretised else staged
                ]
        return []

    def _case(self, case: Subgraph, wanted: list[Representation]) -> list[Value]:
        place = self.out.place
        self._nodes(case.nodes)
        self.out.place = place
        return [self._get_as(value, representation) for value, representation in zip(case.values, wanted, strict=True)]

    def _branch(self, gate: Gate) -> list[Staged]:
        """The data decides, so one case is run."""
        wanted = [self.representations.made(output) for output in gate.outputs]
        cells = [self.code.cell(0, machine_type(representation)) for representation in wanted]
        for holds in self.code.either(self._get(gate.selector).value):
            for cell, value in zip(cells, self._case(gate.then if holds else gate.otherwise, wanted), strict=True):
                cell.value = value
        return [Staged(cell.value, representation) for cell, representation in zip(cells, wanted, strict=True)]

    def _gate(self, gate: Gate) -> list[Staged]:
        """Discrete variables decide, so both cases are run, and each output is chosen between them case by case."""
        code, binding, origin = self.code, self.binding, self.out.place.origin
        selector = self._get(gate.selector).value
        wanted = [self.representations.made(output) for output in gate.outputs]
        # Each case counts its observed reals from the same number, and what follows the gate from the larger total.
        observed_before = most_observed = binding.observed
        sides = []
        for holds, case in ((True, gate.then), (False, gate.otherwise)):
            if case.nodes:
                binding.observed = observed_before
                sides.append(self._guarded_case(case, wanted, selector, holds, origin))
                most_observed = (binding.observed > most_observed).select(binding.observed, most_observed)
            else:
                sides.append(self._case(case, wanted))
        binding.observed = most_observed
        chosen = []
        for then, otherwise, representation in zip(*sides, wanted, strict=True):
            table = case_tables.choose(code, binding, selector, then, otherwise, origin)
            chosen.append(operations.bounded(self.out, Staged(table, representation)))
        return chosen

    def _guarded_case(
        self, case: Subgraph, wanted: list[Representation], selector: Value, holds: bool, origin: int
    ) -> list[Value]:
        """Its values are dead if no run reaches it."""
        code, binding, outer = self.code, self.binding, self.out.guard
        everywhere = case_tables.constant(code, binding, True).address if outer is None else outer
        cells = [code.cell(case_tables.constant(code, binding, DEAD).address) for _ in wanted]
        with self.out.guarded(succeeded(case_tables.narrowed(code, binding, everywhere, selector, int(holds), origin))):
            for cell, value in zip(cells, self._case(case, wanted), strict=True):
                cell.value = value
        return [cell.value for cell in cells]

    def _repeat(self, plate: Plate) -> list[Staged]:
        count = self.keys.repeats(plate, self.out.agreed(self._get(plate.count)))
        self.out.check(count >= 0, "an array cannot have {found} items", count)
        self.out.check(count <= MAX_REPEATS, "a loop may repeat {limit} times, not {found}", count, MAX_REPEATS)
        made = [self.representations.made(output) for output in plate.outputs]
        values = self._for(plate, count, made) if plate.repetition == "for" else self._chain(plate, count)
        return [Staged(value, representation) for value, representation in zip(values, made, strict=True)]

    def _each_repeat(self, plate: Plate, count: Value, kept: list[Representation]) -> Iterator[Value]:
        """If all that a repeat keeps is known scalars, what it allocated is freed after it."""
        frees_memory = all(own == Representation(imp.Type(own.type.base)) for own in kept)
        for i in self.loops.each_repeat(plate, count, frees_memory):
            self.values[plate.position] = Staged(i, KNOWN_INT)
            yield i

    def _for(self, plate: Plate, count: Value, made: list[Representation]) -> list[Value]:
        items = [representation.item for representation in made]
        arrays = [new_array(self.code, self.binding, count) for _ in made]
        for i in self._each_repeat(plate, count, items):
            with self.keys.repeat(plate, i):
                values = self._case(plate.body, items)
            for array, value in zip(arrays, values, strict=True):
                array.items[i] = value.bits()
        return [array.address for array in arrays]

    def _chain(self, plate: Plate, count: Value) -> list[Value]:
        """A fold gives its last states. A scan gives an array of each state, from its start to its last."""
        wanted = [self.representations.made(state) for state in plate.states]
        cells = [self.code.cell(self._get_as(start, own)) for start, own in zip(plate.starts, wanted, strict=True)]
        is_scan = plate.repetition == "scan"
        arrays = [new_array(self.code, self.binding, count + 1) for _ in cells] if is_scan else []

        def record_states(position: Value) -> None:
            for array, cell in zip(arrays, cells, strict=is_scan):
                array.items[position] = cell.value.bits()

        states = ChainStates(self.out, cells, wanted, is_keyed=plate in self.splitting.words.loops)
        was_in_chain, self.binding.is_in_chain = self.binding.is_in_chain, 1
        for i in self._each_repeat(plate, count, wanted):
            with self.keys.repeat(plate, i):
                for state, cell, own in zip(plate.states, cells, wanted, strict=True):
                    self._define(state, Staged(cell.value, own))
                with states.step():
                    following = self._case(plate.body, wanted)
                record_states(i)
                states.advance(following, lambda number: self.keys.shortening(plate.states[number]))
            if states.can_be_moved:
                self.loops.keep_only(states.move_down)
        self.binding.is_in_chain = was_in_chain
        record_states(count)
        return [array.address for array in arrays] if is_scan else [cell.value for cell in cells]
