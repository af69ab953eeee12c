"""Writing a model's binder from its factor graph.

A known value is held as itself, a random real as a `Form`, and a random truth value as an `Event`.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from funfer.backends.llvm.code import Code, kernel
from funfer.backends.llvm.values import BOOL, INT, Operand, Pointer, Type, Value, View
from funfer.backends.messages.binder import events, forms, known
from funfer.backends.messages.binder.events import Event
from funfer.backends.messages.binder.forms import Form
from funfer.backends.messages.binder.heap import Array, new_array, reals, record, succeeded
from funfer.backends.messages.binder.origins import Origins
from funfer.backends.messages.binder.sharing import shared
from funfer.compiler import imp
from funfer.compiler.graph import Factor, Gate, Graph, Plate, Subgraph, walk
from funfer.runtime.errors import Span
from funfer.runtime.messages.layout import PARAMETERS, Binding, Fault
from funfer.runtime.messages.plan import Plan, Result

MAX_REPEATS = 2**31 - 2
_STATE_TERMS = 64


def plan(graph: Graph) -> Plan:
    origins = Origins(graph)
    factors = [node for node in walk(graph.body) if isinstance(node, Factor)]
    lookups = tuple(dict.fromkeys(factor.detail for factor in factors if factor.kind in ("size", "label")))
    ir = kernel(lambda code, binding: _Binder(code, binding, graph, origins, lookups).write(), Binding)
    results = tuple(
        Result(result.name, result.type, result.axes, value in graph.random, result.span)
        for result, value in zip(graph.results, graph.body.values, strict=True)
    )
    inputs = tuple(given.declaration.name for given in graph.inputs)
    return Plan(ir, inputs, lookups, tuple(PARAMETERS), tuple(origins.all), results)


class _Binder:
    def __init__(
        self, code: Code, binding: View, graph: Graph, origins: Origins, lookups: Sequence[tuple[str, ...]]
    ) -> None:
        self.code, self.binding, self.graph, self.origins = code, binding, graph, origins
        self.random, self.shared = graph.random, shared(graph)
        self.values: dict[imp.Operand, Value] = {}
        at = 0
        for location in (location for given in graph.inputs for location in given.locations):
            self.values[location] = self._column(binding.inputs + at, location.type)
            at += 1 + location.type.rank
        self.lookups: dict[tuple[str, ...], Value] = {key: binding.inputs[at + k] for k, key in enumerate(lookups)}

    def write(self) -> int:
        self._nodes(self.graph.body)
        succeeded(events.constraints_to_sites(self.code, self.binding))
        at = 0
        for result, value in zip(self.graph.results, self.graph.body.values, strict=True):
            for array in self._result(result, value):
                self.binding.results[at] = array.address
                at += 1
        return 1

    # Values

    def _type(self, operand: imp.Operand) -> Type:
        return INT if operand.type.rank or operand in self.random else known.TYPES[operand.type.base]

    def _get(self, operand: imp.Operand) -> Value:
        if isinstance(operand, imp.Location):
            return self.values[operand]
        if operand.type.rank:
            return new_array(self.code, self.binding, 0).address
        return self.code.value(operand.value, self._type(operand))

    def _get_for(self, operand: imp.Operand, target: imp.Location) -> Value:
        """The operand as the target holds it, which is as a random value if the target may be one."""
        if target in self.random and operand not in self.random:
            return self._as_random(self._get(operand), operand.type)
        return self._get(operand)

    def _as_random(self, value: Value, type: imp.Type) -> Value:
        if type == imp.REAL:
            return forms.begin(self.code, self.binding, value).address
        if type == imp.BOOL:
            return succeeded(events.certain(self.code, self.binding, value))
        source = View(Array, value)
        copy = new_array(self.code, self.binding, source.length)
        for i in self.code.range(source.length):
            item = source.items[i].bits(INT if type.item.rank else known.TYPES[type.base])
            copy.items[i] = self._as_random(item, type.item)
        return copy.address

    def _define(self, location: imp.Location, value: Value, span: Span) -> None:
        if location in self.shared and location.type == imp.REAL:
            value = self._settle(value, MAX_REPEATS, span)
        self.values[location] = value

    def _settle(self, form: Value, most_terms: int, span: Span) -> Value:
        return succeeded(
            forms.settle(self.code, self.binding, View(Form, form), most_terms, self.origins.add(span, ()))
        )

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

    # Faults

    @contextmanager
    def _failing_if(self, condition: Value, operands: tuple[imp.Operand, ...]) -> Iterator[None]:
        with self.code.when(condition):
            yield
            row = self.origins.row(operands)
            self.binding.row = -1 if row is None else self._get(row)
            self.code.leave()

    def _checker(self, span: Span, operands: tuple[imp.Operand, ...]) -> known.Check:
        def check(holds: Value, complaint: str, found: Operand = 0, limit: Operand = 0) -> None:
            binding, value = self.binding, self.code.value(found)
            with self._failing_if(~holds, operands):
                binding.fault, binding.found, binding.limit = Fault.CHECK_FAILED, value.bits(), limit
                binding.origin = self.origins.add(span, operands, complaint, value.is_real)

        return check

    # Nodes

    def _nodes(self, subgraph: Subgraph) -> None:
        for node in subgraph.nodes:
            match node:
                case Factor("observe"):
                    self._observe(node)
                case Factor("require"):
                    self._require(node)
                case Factor(_, imp.Location() as output):
                    self._define(output, self._compute(node, output), node.span)
                case Gate():
                    self._branch(node)
                case Plate():
                    self._repeat(node)

    def _branch(self, gate: Gate) -> None:
        cells = [self.code.cell(0, self._type(output)) for output in gate.outputs]
        for holds in self.code.either(self._get(gate.selector)):
            case = gate.then if holds else gate.otherwise
            self._nodes(case)
            for cell, value, output in zip(cells, case.values, gate.outputs, strict=True):
                cell.value = self._get_for(value, output)
        for cell, output in zip(cells, gate.outputs, strict=True):
            self._define(output, cell.value, gate.span)

    def _repeat(self, plate: Plate) -> None:
        code, binding, count = self.code, self.binding, self._get(plate.count)
        check = self._checker(plate.span, (plate.count,))
        check(count >= 0, "an array cannot have {found} items", count)
        check(count <= MAX_REPEATS, "a loop may repeat {limit} times, not {found}", count, MAX_REPEATS)
        cells = [
            code.cell(self._get_for(start, state)) for start, state in zip(plate.starts, plate.states, strict=True)
        ]
        length = count + int(plate.repetition == "scan")
        arrays = [] if plate.repetition == "fold" else [new_array(code, binding, length) for _ in plate.outputs]
        targets, top = plate.states or plate.outputs, binding.top
        for i in code.range(count):
            self.values[plate.position] = i
            for state, cell in zip(plate.states, cells, strict=True):
                self._define(state, cell.value, plate.span)
            self._nodes(plate.body)
            values = [self._get_for(value, target) for value, target in zip(plate.body.values, targets, strict=True)]
            for array, item in zip(arrays, [cell.value for cell in cells] or values, strict=False):
                array.items[i] = item.bits()
            for state, cell, value in zip(plate.states, cells, values, strict=False):
                grows = state in self.random and state.type == imp.REAL
                cell.value = self._shortened(value, plate.span) if grows else value
            if not any(value.type.rank for value in plate.body.values) and self.random.isdisjoint(targets):
                binding.top = top  # nothing that this row allocated outlives it
        for array, cell in zip(arrays, cells, strict=False):
            array.items[count] = cell.value.bits()
        for output, value in zip(plate.outputs, [a.address for a in arrays] or [c.value for c in cells], strict=True):
            self._define(output, value, plate.span)

    def _shortened(self, form: Value, span: Span) -> Value:
        cell = self.code.cell(form)
        with self.code.when(View(Form, form).count > _STATE_TERMS):
            cell.value = self._settle(form, _STATE_TERMS, span)
        return cell.value

    def _require(self, factor: Factor) -> None:
        (operand,), (range, what) = factor.inputs, factor.detail
        if operand in self.random:
            return
        words, allows = known.RANGES[range]
        for item in self._items(self._get(operand), operand.type.rank):
            value = item.bits(known.TYPES[operand.type.base])
            complaint = f"{'each of ' if operand.type.rank else ''}{what} must be {words}, but is {{found}}"
            self._checker(factor.span, factor.inputs)(allows(value.to(known.TYPES["real"])), complaint, value)

    def _items(self, value: Value, depth: int) -> Iterator[Value]:
        """Loops over what lies that many arrays deep."""
        if not depth:
            yield value
            return
        for i in self.code.range(View(Array, value).length):
            yield from self._items(View(Array, value).items[i], depth - 1)

    def _observe(self, factor: Factor) -> None:
        (operand,) = factor.inputs
        value, origin = self._get(operand), self.origins.add(factor.span, factor.inputs)
        if operand not in self.random:
            with self._failing_if(~value if value.type == BOOL else value != 0, factor.inputs):
                self.binding.fault = (value != value).select(Fault.NOT_FINITE, Fault.IMPOSSIBLE)
                self.binding.origin = origin
            return
        if operand.type == imp.REAL:
            done = events.observe_zero(self.code, self.binding, View(Form, value), origin)
        else:
            done = events.observe_event(self.code, self.binding, View(Event, value), origin)
        with self._failing_if(done == 0, factor.inputs):
            pass

    def _compute(self, factor: Factor, output: imp.Location) -> Value:
        code, binding, check = self.code, self.binding, self._checker(factor.span, factor.inputs)
        match factor.kind:
            case "size":
                return self.lookups[factor.detail]
            case "label":
                check(self.lookups[factor.detail] >= 0, "", list(self.lookups).index(factor.detail))
                return self.lookups[factor.detail]
            case "array":
                items = [self._get_for(item, output) for item in factor.inputs]
                array = new_array(code, binding, len(items))
                for i, item in enumerate(items):
                    array.items[i] = item.bits()
                return array.address
        operands = [self._get(operand) for operand in factor.inputs]
        if factor.kind == "item":
            item = code.value(View(Array, operands[0]).items[operands[1]])
            if output in self.random:
                Pointer.at(item, INT).prefetch()
            return item.bits(self._type(output))
        if output not in self.random:
            return known.compute(code, factor.kind, factor.inputs[0].type, operands, check)
        if output.type == imp.BOOL:
            return self._event(factor, operands)
        return self._linear(factor, operands, check).address

    def _event(self, factor: Factor, operands: list[Value]) -> Value:
        code, binding = self.code, self.binding
        if factor.kind == "within":
            ends = sum(bit for bit, strictness in zip((1, 2), factor.detail, strict=True) if strictness == "<=")
            return record(
                code, binding, Event, form=operands[0], lower=operands[1], upper=operands[2], ends=ends
            ).address
        event, truth = operands[0], code.value(False)
        if factor.kind == "=":
            event, truth = operands if factor.inputs[0] in self.random else operands[::-1]
        return succeeded(events.negated_if(code, binding, View(Event, event), ~truth))

    def _linear(self, factor: Factor, operands: list[Value], check: known.Check) -> View:
        code, binding = self.code, self.binding
        form = forms.begin(code, binding)

        def add(k: int, scale: Operand) -> None:
            if factor.inputs[k] in self.random:
                forms.include(code, binding, form, operands[k], scale)
            else:
                form.offset += scale * operands[k]

        random = 0 if factor.inputs[0] in self.random else 1
        match factor.kind:
            case "draw":
                form.noise = operands[1]
                add(0, 1.0)
            case "+" | "-":
                add(0, 1.0)
                add(1, 1.0 if factor.kind == "+" else -1.0)
            case "negate":
                add(0, -1.0)
            case "*":
                add(random, operands[1 - random])
            case "/":
                add(0, 1.0 / operands[1])
            case "sum":
                for item in self._items(operands[0], 1):
                    forms.include(code, binding, form, item)
            case "dot":
                known.require_same_length(View(Array, operands[0]).length, View(Array, operands[1]).length, check)
                array = View(Array, operands[random])
                for i in code.range(array.length):
                    forms.include(code, binding, form, array.items[i], reals(operands[1 - random])[i])
        return form

    # Results

    def _result(self, result: imp.Result, operand: imp.Operand) -> Iterator[View]:
        code, binding, value = self.code, self.binding, self._get(operand).bits()
        origin, count = self.origins.add(result.span, (operand,)), code.cell(1)
        for level in range(operand.type.rank):
            offsets, at = new_array(code, binding, count.value + 1), code.cell(0)
            count.value = offsets.items[0] = 0
            for array in self._items(value, level):
                count.value += View(Array, array).length
                at.value += 1
                offsets.items[at.value] = count.value
            yield offsets
        if operand not in self.random:
            words, at = new_array(code, binding, count.value), code.cell(0)
            for item in self._items(value, operand.type.rank):
                words.items[at.value] = item
                at.value += 1
            yield words
            return
        for item in self._items(value, operand.type.rank):
            if operand.type.base == "bool":
                succeeded(events.ask_chance(code, binding, View(Event, item), origin))
            else:
                form = View(Form, item)
                forms.add_row(code, binding, "query", form, origin, noise=form.noise, offset=form.offset)
