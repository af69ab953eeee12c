"""Writing a model's binder from its factor graph: its inputs, gates and plates."""

from collections.abc import Sequence

from funfer.backends.binder import case_tables, events, mixtures, observations, operations, outputs
from funfer.backends.binder.batchable import Splitting
from funfer.backends.binder.conditionals import Conditional
from funfer.backends.binder.draws import Draws
from funfer.backends.binder.linear_forms import Form
from funfer.backends.binder.nonlinear_sites import Curves
from funfer.backends.binder.prefetch import Lookahead
from funfer.backends.binder.representation import FORM, Representation, Representations
from funfer.backends.binder.variable_keys import VariableKeys
from funfer.backends.binder.writer import Held, Place, Writer, machine_type
from funfer.backends.evaluator import known
from funfer.backends.evaluator.heap import Array, new_array, record, succeeded
from funfer.backends.evaluator.origins import Origins
from funfer.backends.llvm.code import Code, kernel
from funfer.backends.llvm.values import INT, Operand, Pointer, Value, View
from funfer.backends.nonlinear import evaluation
from funfer.backends.nonlinear.expressions import NonlinearFactor, NonlinearTerm
from funfer.backends.nonlinear.extract import Extracted
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph, inner, read, walk
from funfer.runtime.abi.binding import FOR_CASES, FOR_CONJUGATES, FOR_NONLINEAR, FOR_VMP, PARAMETERS, Binding
from funfer.runtime.abi.discrete import DEAD
from funfer.runtime.abi.plan import NonlinearKernel, Plan, ResultSpec
from funfer.runtime.errors import Span

MAX_REPEATS = 2**31 - 2
_STATE_TERMS = 64


def nonlinear_terms(graph: Graph) -> list[NonlinearTerm]:
    return list(dict.fromkeys(node.term for node in walk(graph.body) if isinstance(node, NonlinearFactor)))


def plan(extracted: Extracted, representations: Representations, engine: str | None = None) -> Plan:
    graph, engine = extracted.graph, engine or ("vmp" if representations.is_variational else "ep")
    origins, splitting = Origins(graph), Splitting(graph, representations)
    factors = [node for node in walk(graph.body) if isinstance(node, Factor)]
    lookups = tuple(dict.fromkeys(factor.detail for factor in factors if factor.kind in ("size", "label")))
    curves = nonlinear_terms(graph)
    tables = [name for name in PARAMETERS if name not in FOR_CASES + FOR_NONLINEAR + FOR_VMP]
    tables += [*(FOR_NONLINEAR if curves else ()), *(FOR_VMP if representations.is_variational else ())]
    tables += [
        *(FOR_CASES if representations.has_cases or engine == "exact" else ()),
        *(FOR_CONJUGATES if representations.has_conjugates or representations.is_variational else ()),
        "key_ranges",
    ]

    def write(code: Code, binding: View) -> int:
        _empty(code, binding, tables)
        return _Binder(code, binding, graph, representations, origins, lookups, curves, splitting).write()

    ir = kernel(write, Binding)
    results = tuple(
        ResultSpec(
            r.name, r.type, r.axes, "quantity" if family else shape.kind, bool(shape.cased), r.span, family or ""
        )
        for r, shape, family in zip(
            graph.results, map(representations.held, graph.body.values), extracted.families, strict=True
        )
    )
    rules = tuple(NonlinearKernel(evaluation.write(curve), curve.is_closed) for curve in curves if engine == "ep")
    inputs = tuple(given.declaration.name for given in graph.inputs)
    return Plan(ir, inputs, lookups, tuple(tables), tuple(origins.all), results, rules, engine, splitting.split)


def _empty(code: Code, binding: View, tables: Sequence[str]) -> None:
    binding.top, binding.variables, binding.row = binding.heap.address, 1, -1
    for bucket in code.range(binding.has_buckets * 2 * binding.constraint.room):
        binding.buckets[bucket] = 0
    binding.log_weight, binding.observed, binding.has_buckets, binding.is_in_rows = 0.0, 0, 0, 0
    for name in tables:
        getattr(binding, name).count = 0
    if "sizes" in tables:
        binding.sizes.count = binding.sizes.items[0] = 1


class _Binder:
    def __init__(
        self,
        code: Code,
        binding: View,
        graph: Graph,
        representations: Representations,
        origins: Origins,
        lookups: Sequence[tuple[str, ...]],
        curves: Sequence[NonlinearTerm],
        splitting: Splitting,
    ) -> None:
        self.code, self.binding, self.graph, self.representations, self.origins = (
            code,
            binding,
            graph,
            representations,
            origins,
        )
        self.out = Writer(code, binding, origins, representations.is_variational)
        self.rules = {curve: number for number, curve in enumerate(curves)}
        self.has_atoms = representations.may_meet_atoms(graph.body)
        self.values: dict[imp.Operand, Held] = {}
        self.conditionals: dict[imp.Operand, Conditional] = {}
        self.lookahead, at = Lookahead(), 0
        for location in (location for given in graph.inputs for location in given.locations):
            self.values[location] = Held(
                self._column(binding.inputs + at, location.type), Representation(location.type)
            )
            self.lookahead.column(location, binding.inputs + at)
            at += 1 + location.type.rank
        self.lookups: dict[tuple[str, ...], Value] = {key: binding.inputs[at + k] for k, key in enumerate(lookups)}
        self.splitting, self.marks = (
            splitting,
            VariableKeys(code, binding, splitting, binding.inputs + at + len(lookups)),
        )

    def write(self) -> int:
        self._nodes(self.graph.body)
        self.marks.unshared()
        results = []
        for result, value in zip(self.graph.results, self.graph.body.values, strict=True):
            self._enter(result.span, (value,), is_base=False)
            results.append((outputs.united(self.out, self._get(value)), self.out.place))
        events.constraints_to_sites(self.code, self.binding, self.representations.has_cases)
        at = 0
        for held, self.out.place in results:
            for array in outputs.ask(self.out, held):
                self.binding.results[at] = array.address
                at += 1
        return 1

    # Values

    def _get(self, operand: imp.Operand) -> Held:
        if isinstance(operand, imp.Location):
            return self.values[operand]
        shape = Representation(operand.type)
        if operand.type.rank:
            return Held(new_array(self.code, self.binding, 0).address, shape)
        return Held(self.code.value(operand.value, machine_type(shape)), shape)

    def _get_as(self, operand: imp.Operand, shape: Representation) -> Value:
        return self.out.as_shape(self._get(operand), shape).value

    def _define(self, location: imp.Location, held: Held) -> None:
        if held.shape.leaf == FORM and location in self.representations.shared:
            held = held if location in self.representations.pinned else operations.unite(self.out, held)
            held = operations.settle(self.out, held, MAX_REPEATS)
        self.values[location] = self.out.as_shape(held, self.representations.held(location))

    def _column(self, addresses: Pointer, type: imp.Type) -> Value:
        """An input's leaf. Its innermost arrays point into the column itself."""
        values = Pointer.at(addresses[0], INT)

        def at_level(level: int, i: Operand) -> Value:
            offsets = Pointer.at(addresses[1 + level], INT)
            first, length = offsets[i], offsets[i + 1] - offsets[i]
            if level == type.rank - 1:
                return record(self.code, self.binding, Array, length=length, items=values + first).address
            array = new_array(self.code, self.binding, length)
            for j in self.code.range(length):
                array.items[j] = at_level(level + 1, first + j)
            return array.address

        return at_level(0, 0) if type.rank else values[0].bits(known.TYPES[type.base])

    def _enter(self, span: Span, operands: tuple[imp.Operand, ...], is_base: bool) -> None:
        row = self.origins.row(operands)
        position = self.values.get(row) if isinstance(row, imp.Location) else row and self._get(row)
        known_row = -1 if not position or position.shape.is_cased else position.value
        self.out.place = Place(span, operands, known_row, self.origins, is_base)

    # Nodes

    def _nodes(self, subgraph: Subgraph) -> None:
        for node in subgraph.nodes:
            # A mixture's parts are made once, but only the rows give them weight.
            is_part = isinstance(node, Factor) and node.kind == "part"
            self._enter(node.span, read(node), not is_part and node not in self.splitting.in_rows)
            if isinstance(node, Factor) and node.kind == "table":
                parents = [self._get(operand) for operand in node.inputs]
                self.conditionals[node.outputs[0]] = Conditional(imp.Table.of(node.detail), parents)
                continue
            with self.marks.around(node):
                made = self._node(node)
            for output, held in zip(node.outputs, made, strict=True):
                self._define(output, held)

    def _node(self, node: Node) -> list[Held]:
        if isinstance(node, Gate):
            return self._gate(node) if self._get(node.selector).shape.is_cased else self._branch(node)
        if isinstance(node, Plate):
            return self._repeat(node)
        if node.inputs and (conditional := self.conditionals.get(node.inputs[0])):
            return [conditional.draw(self.out, self.representations.made(output)) for output in node.outputs]
        out, operands = self.out, [self._get(operand) for operand in node.inputs]
        if isinstance(node, NonlinearFactor):
            shape = self.representations.made(node.output) if node.output else None
            return Curves(out, node, self.rules[node.term]).bind(operands, shape)
        self.lookahead.follow(node, self.values)
        match node.kind:
            case "observe":
                observations.observe(out, operands[0], self.has_atoms)
            case "require":
                observations.require(out, operands[0], *node.detail)
            case "density":
                Draws(out, node.detail, operands[1:]).density(operands[0], self.has_atoms)
            case "draw":
                return [Draws(out, node.detail, operands).draw(self.representations.made(node.outputs[0]))]
            case "part":
                mixtures.part(out, node.detail, operands)
            case "row":
                mixtures.row(out, node.detail, operands)
            case "size" | "label":
                if node.kind == "label":
                    out.check(self.lookups[node.detail] >= 0, "", list(self.lookups).index(node.detail))
                return [Held(self.lookups[node.detail], Representation(imp.INT))]
            case op:
                held = operations.operate(out, op, operands, self.representations.made(node.outputs[0]), node.detail)
                return [operations.discretise(out, held) if node.output in self.representations.discretised else held]
        return []

    def _case(self, case: Subgraph, shapes: list[Representation]) -> list[Value]:
        place = self.out.place
        self._nodes(case)
        self.out.place = place
        return [self._get_as(value, shape) for value, shape in zip(case.values, shapes, strict=True)]

    def _branch(self, gate: Gate) -> list[Held]:
        """The data decides, so one case is run."""
        shapes = [self.representations.made(output) for output in gate.outputs]
        cells = [self.code.cell(0, machine_type(shape)) for shape in shapes]
        for holds in self.code.either(self._get(gate.selector).value):
            for cell, value in zip(cells, self._case(gate.then if holds else gate.otherwise, shapes), strict=True):
                cell.value = value
        return [Held(cell.value, shape) for cell, shape in zip(cells, shapes, strict=True)]

    def _gate(self, gate: Gate) -> list[Held]:
        code, binding, out = self.code, self.binding, self.out
        selector, outside, origin = self._get(gate.selector).value, out.guard, out.place.origin
        shapes, sides = [self.representations.made(output) for output in gate.outputs], []
        first = longest = binding.observed
        for holds, case in zip((1, 0), inner(gate), strict=True):
            if not case.nodes:
                sides.append(self._case(case, shapes))
                continue
            binding.observed = first
            whole = case_tables.constant(code, binding, True).address if outside is None else outside
            cells = [code.cell(case_tables.constant(code, binding, DEAD).address) for _ in shapes]
            with out.guarded(succeeded(case_tables.narrowed(code, binding, whole, selector, holds, origin))):
                for cell, value in zip(cells, self._case(case, shapes), strict=True):
                    cell.value = value
            sides.append([cell.value for cell in cells])
            longest = (binding.observed > longest).select(binding.observed, longest)
        binding.observed = longest
        chosen = (case_tables.choose(code, binding, selector, yes, no, origin) for yes, no in zip(*sides, strict=True))
        return [operations.bounded(out, Held(table, shape)) for table, shape in zip(chosen, shapes, strict=True)]

    def _repeat(self, plate: Plate) -> list[Held]:
        code, binding, out = self.code, self.binding, self.out
        count = self.marks.repeats(plate, out.agreed(self._get(plate.count)))
        out.check(count >= 0, "an array cannot have {found} items", count)
        out.check(count <= MAX_REPEATS, "a loop may repeat {limit} times, not {found}", count, MAX_REPEATS)
        made = [self.representations.made(output) for output in plate.outputs]
        shapes = [self.representations.made(state) for state in plate.states] or [shape.item for shape in made]
        cells = [code.cell(self._get_as(start, shape)) for start, shape in zip(plate.starts, shapes, strict=False)]
        length = count + int(plate.repetition == "scan")
        arrays = [] if plate.repetition == "fold" else [new_array(code, binding, length) for _ in plate.outputs]
        top = binding.top
        for i in code.range(count):
            self.values[plate.position] = Held(i, Representation(imp.INT))
            for state, cell, shape in zip(plate.states, cells, shapes, strict=False):
                self._define(state, Held(cell.value, shape))
            with self.marks.repeat(plate, i):
                values = self._case(plate.body, shapes)
            for array, item in zip(arrays, [cell.value for cell in cells] or values, strict=False):
                array.items[i] = item.bits()
            for cell, value, shape in zip(cells, values, shapes, strict=False):
                cell.value = self._shortened(value) if shape == FORM else value
            if all(shape == Representation(imp.Type(shape.type.base)) for shape in shapes):
                binding.top = top  # nothing that this row allocated outlives it
        for array, cell in zip(arrays, cells, strict=False):
            array.items[count] = cell.value.bits()
        if arrays:
            return [Held(array.address, shape) for array, shape in zip(arrays, made, strict=True)]
        return [Held(cell.value, shape) for cell, shape in zip(cells, shapes, strict=True)]

    def _shortened(self, form: Value) -> Value:
        cell = self.code.cell(form)
        with self.code.when(View(Form, form).count > _STATE_TERMS):
            cell.value = operations.settle(self.out, Held(form, FORM), _STATE_TERMS).value
        return cell.value
