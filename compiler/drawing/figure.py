"""A factor graph as a statistician would sketch it.

Draws and the random values that the user named are variables. All other arithmetic, and all that the data decides, is
folded into the labels of the factors that use it. A draw that is only observed to equal a known value is that value,
shaded. A branch is a gate if it draws or observes, and otherwise part of a formula.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Literal, TypeAlias

from funfer.compiler.drawing import formula
from funfer.compiler.drawing.formula import Formula
from funfer.compiler.ir import imp
from funfer.compiler.ir.families import FAMILIES
from funfer.compiler.ir.graph import Factor, Gate, Graph, Node, Plate, Subgraph, inner, uses, walk
from funfer.compiler.ir.imp import Location, Operand

# A longer formula is given a variable of its own.
_LONG = 60
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")

Role: TypeAlias = Literal["variable", "result", "observed", "draw", "equation", "observation"]


@dataclass
class Glyph:
    role: Role
    label: str


@dataclass
class Box:
    """A `gate` has a random selector and `rows` a known one; each holds one `case` per branch.

    `shapes` and `selectors` are positions in `Figure.shapes`.
    """

    kind: Literal["figure", "plate", "gate", "rows", "case"]
    label: str = ""
    shapes: list[int] = field(default_factory=list)
    boxes: list[Box] = field(default_factory=list)
    selectors: frozenset[int] = frozenset()


@dataclass
class Figure:
    """`steps` lead to the state of a chain, from its `first` value and from its `next`."""

    root: Box = field(default_factory=lambda: Box("figure"))
    shapes: list[Glyph] = field(default_factory=list)
    edges: list[tuple[int, int]] = field(default_factory=list)
    steps: list[tuple[int, int, str]] = field(default_factory=list)


def sketch(graph: Graph) -> Figure:
    sketcher = _Sketcher(graph)
    sketcher.nodes(graph.body)
    for result, value in zip(graph.results, graph.body.values, strict=True):
        for variable in sketcher.as_variable(value, result.name).variables:
            sketcher.figure.shapes[variable].role = "result"
    return sketcher.figure


class _Sketcher:
    def __init__(self, graph: Graph) -> None:
        self.figure = Figure()
        self._box, self._random = self.figure.root, graph.random
        self._formulas: dict[Operand, Formula] = {
            location: Formula(location.name) for given in graph.inputs for location in given.locations
        }
        self._definitions: dict[Operand, Node] = {output: node for node in walk(graph.body) for output in node.outputs}
        self._observed = _observed_draws(graph, self._definitions)
        # What a block yields shares the variable of its gate's output, or takes the name of its plate's.
        self._shared: dict[Operand, Formula] = {}
        self._names: dict[Operand, str] = dict(zip(graph.body.values, (r.name for r in graph.results), strict=True))
        for plate in walk(graph.body):
            if isinstance(plate, Plate) and plate.states:
                for start, output in zip(plate.starts, plate.outputs, strict=True):
                    if isinstance(start, Location) and not self._name(start) and self._name(output):
                        self._names[start] = f"{self._name(output)}[0]"
        self._taken: Counter[str] = Counter()
        self._positions: list[str] = []
        # By the formula of a plate's position, the array whose items the user calls by that name.
        self._elements: dict[str, str] = {}
        self._folding = False

    def __getitem__(self, operand: Operand) -> Formula:
        return formula.constant(operand) if isinstance(operand, imp.Constant) else self._formulas[operand]

    def nodes(self, subgraph: Subgraph) -> None:
        for node in subgraph.nodes:
            match node:
                case Gate():
                    self._gate(node)
                case Plate():
                    self._plate(node)
                case Factor("observe"):
                    self._observe(node)
                case Factor(_, Location() as output) if output in self._observed:
                    pass
                case Factor("draw", Location() as output):
                    self._define(output, "draw", self._distribution(node))
                case Factor(_, Location() as output):
                    self._compute(output, self._operation(node), alias=node.kind in ("item", "position", "length"))

    def as_variable(self, value: Operand, name: str) -> Formula:
        """A variable that holds the value: its own if it has one."""
        written = self[value]
        definition = self._definitions.get(value)
        is_whole = isinstance(definition, Plate) or not isinstance(definition, Factor | Gate)
        if len(written.variables) == 1 and (is_whole or value in self._shared):
            return written
        variable = self._variable(name)
        self._factor("equation", written, variable)
        return variable

    def _shape(self, role: Role, label: str) -> int:
        self._box.shapes.append(len(self.figure.shapes))
        self.figure.shapes.append(Glyph(role, label))
        return self._box.shapes[-1]

    def _variable(self, name: str) -> Formula:
        stem = name or "v"
        self._taken[stem] += 1
        if not name or self._taken[stem] > 1:
            name = stem + str(self._taken[stem]).translate(_SUBSCRIPTS)
        return Formula(name, frozenset([self._shape("variable", name)]))

    def _factor(self, role: Role, written: Formula, output: Formula | None = None) -> None:
        factor = self._shape(role, f"= {written.text}" if role == "equation" else written.text)
        self.figure.edges += [(variable, factor) for variable in sorted(written.variables)]
        self.figure.edges += [(factor, variable) for variable in (output.variables if output else ())]

    def _name(self, location: Location) -> str:
        return self._names.get(location) or location.name

    def _output(self, location: Location) -> Formula:
        if location not in self._shared:
            self._shared[location] = self._variable(self._name(location))
        self._formulas[location] = self._shared[location]
        return self._shared[location]

    def _define(self, location: Location, role: Role, written: Formula) -> None:
        self._factor(role, written, self._output(location))

    def _compute(self, location: Location, written: Formula, alias: bool = False) -> None:
        is_long = len(written.text) > _LONG
        if location not in self._random:
            self._formulas[location] = Formula(location.name) if location.name and is_long else written
        elif not self._folding and (is_long or location in self._shared or (self._name(location) and not alias)):
            self._define(location, "equation", written)
        else:
            self._formulas[location] = written

    def _operation(self, factor: Factor) -> Formula:
        parts = [self[operand] for operand in factor.inputs]
        if factor.kind == "length":
            return formula.operation("length", [parts[0] if factor.output in self._random else Formula(parts[0].text)])
        if factor.kind == "item" and parts[1].text in self._elements:
            table, dot, column = parts[0].text.partition(".")
            if table == self._elements[parts[1].text]:
                return Formula(parts[1].text + dot + column, parts[0].variables)
        return formula.operation(factor.kind, parts, factor.detail)

    def _distribution(self, draw: Factor) -> Formula:
        """Undoes the conversion that lowering made to the last parameter, and names it where there is a choice."""
        family, name, operands = FAMILIES[draw.detail[0]], draw.detail[-1], list(draw.inputs)
        converted_by = {conversion.function: conversion.given for conversion in family.conversions}
        is_named = bool(family.conversions) or family.parameter(name) in family.alternatives
        match self._definitions.get(operands[-1]):
            case Factor("*", _, (left, right)) if left == right and "square" in converted_by:
                operands[-1], name = right, converted_by["square"]
            case Factor("/", _, (imp.Constant(1.0), right)) if "reciprocal" in converted_by:
                operands[-1], name = right, converted_by["reciprocal"]
        parts = [self[operand] for operand in operands]
        if is_named:
            parts[-1] = replace(parts[-1], text=f"{name} = {parts[-1].text}")
        return formula.operation(family.name, parts)

    def _observe(self, observation: Factor) -> None:
        [value] = observation.inputs
        if value in self._observed:
            draw, known = self._observed[value]
            shaded = Formula("", frozenset([self._shape("observed", self[known].text)]))
            self._factor("draw", self._distribution(draw), shaded)
            return
        written, definition = self[value], self._definitions.get(value)
        if isinstance(definition, Factor) and definition.kind == "-" and value not in self._shared:
            written = formula.operation("=", [self[operand] for operand in definition.inputs])
        elif value.type != imp.BOOL:
            written = formula.operation("=", [written, Formula("0")])
        self._factor("observation", replace(written, text=f"observe {written.text}"))

    @contextmanager
    def _inside(self, box: Box) -> Iterator[None]:
        outside, self._box = self._box, box
        yield
        self._box = outside
        if box.shapes or box.boxes:
            outside.boxes.append(box)

    def _gate(self, gate: Gate) -> None:
        selector = self[gate.selector]
        if not any(self._is_drawn(node) for case in inner(gate) for node in walk(case)):
            folding, self._folding = self._folding, True
            for case in inner(gate):
                self.nodes(case)
            self._folding = folding
            for output, then, otherwise in zip(gate.outputs, gate.then.values, gate.otherwise.values, strict=True):
                self._compute(output, formula.choice(selector, self[then], self[otherwise]))
            return
        outputs = {n: self._output(output) for n, output in enumerate(gate.outputs) if output in self._random}
        box = Box("gate" if gate.selector in self._random else "rows", selectors=selector.variables)
        with self._inside(box):
            for case, label in zip(inner(gate), (f"if {selector.text}", f"if not {selector.inside(9)}"), strict=True):
                with self._inside(Box("case", "else" if box.boxes else label)):
                    self._case(case, outputs)
            _flatten(box)
        for output, then, otherwise in zip(gate.outputs, gate.then.values, gate.otherwise.values, strict=True):
            if output not in self._random:
                self._compute(output, formula.choice(selector, self[then], self[otherwise]))

    def _is_drawn(self, node: Node) -> bool:
        if isinstance(node, Factor):
            return node.kind in ("draw", "observe")
        return isinstance(node, Plate) and not self._random.isdisjoint(node.outputs)

    def _case(self, case: Subgraph, outputs: dict[int, Formula]) -> None:
        local = {output for node in case.nodes if not isinstance(node, Plate) for output in node.outputs}
        for n, output in outputs.items():
            if case.values[n] in local:
                self._shared.setdefault(case.values[n], output)
        self.nodes(case)
        for n, output in outputs.items():
            if self[case.values[n]] != output:
                self._factor("equation", self[case.values[n]], output)

    def _plate(self, plate: Plate) -> None:
        position, title = self._range(plate)
        self._formulas[plate.position] = Formula(position)
        self._positions.append(position)
        names = [self._name(output) for output in plate.outputs]
        starts = [
            self.as_variable(start, self._names.get(start, "")) if state in self._random else self[start]
            for state, start in zip(plate.states, plate.starts, strict=True)
        ]
        with self._inside(Box("plate", title)):
            held = self._chain(plate, names, starts) if plate.states else self._items(plate, names)
        self._elements.pop(self._positions.pop(), None)
        for output, name, item in zip(plate.outputs, names, held, strict=True):
            unnamed = f"last({item.text})" if plate.repetition == "fold" else f"[{item.text} for {title}]"
            self._formulas[output] = formula.joined(name or unnamed, [item])

    def _range(self, plate: Plate) -> tuple[str, str]:
        """The name of the plate's position, and its title."""
        free = (name for n in count() for letter in "ijk" if (name := letter + "'" * n) not in self._positions)
        checks = (n for n in plate.body.nodes if isinstance(n, Factor) and n.inputs == (plate.position, plate.count))
        element = next((check.outputs[0].name for check in checks if check.kind == "position"), "")
        position = next(name for name in (plate.position.name, element, next(free)) if name not in ("", "_"))
        match self._definitions.get(plate.count):
            case Factor("size", detail=(index,)):
                return position, f"{position} in {index}"
            case Factor("max", _, (imp.Constant(0), repeats)):
                return position, f"{position} < {self[repeats].text}"
            case Factor("length", _, (array,)):
                whole = self[array].text
                if array not in self._definitions:
                    whole = whole.partition(".")[0]
                if position == element != plate.position.name:
                    self._elements[position] = whole
                    return position, f"{position} in {whole}"
                return position, f"{position} < length({whole})"
        return position, f"{position} < {self[plate.count].text}"

    def _items(self, plate: Plate, names: Sequence[str]) -> list[Formula]:
        labels = [name and f"{name}[{self._positions[-1]}]" for name in names]
        local = {output for node in plate.body.nodes for output in node.outputs}
        self._names |= {v: label for v, label in zip(plate.body.values, labels, strict=True) if label and v in local}
        self.nodes(plate.body)
        return [
            self.as_variable(value, label) if value in self._random else self[value]
            for value, label in zip(plate.body.values, labels, strict=True)
        ]

    def _chain(self, plate: Plate, names: Sequence[str], starts: Sequence[Formula]) -> list[Formula]:
        position, local = self._positions[-1], {output for node in plate.body.nodes for output in node.outputs}
        names = [name or state.name or "state" for name, state in zip(names, plate.states, strict=True)]
        for state, value, name in zip(plate.states, plate.body.values, names, strict=True):
            label = f"{name}[{position}]"
            self._formulas[state] = self._variable(label) if state in self._random else Formula(label)
            if value in local:
                self._names[value] = f"{name}[{position} + 1]"
        self.nodes(plate.body)
        for state, start, value, name in zip(plate.states, starts, plate.body.values, names, strict=True):
            for variable in self[state].variables:
                following = self.as_variable(value, f"{name}[{position} + 1]")
                for source, step in ((start, "first"), (following, "next")):
                    self.figure.steps += [(held, variable, step) for held in source.variables]
        return [self[state] for state in plate.states]


def _flatten(gate: Box) -> None:
    """An `else` that holds only another such gate gives way to its cases, as `elif` does."""
    match gate.boxes:
        case [_, Box(shapes=[], boxes=[Box(kind=gate.kind) as rest])]:
            rest.boxes[0].label = "el" + rest.boxes[0].label
            gate.boxes[1:], gate.selectors = rest.boxes, gate.selectors | rest.selectors


def _observed_draws(graph: Graph, definitions: dict[Operand, Node]) -> dict[Operand, tuple[Factor, Operand]]:
    """For each `observe (known = sample D)`, the draw and the known value, by the draw's and the test's outputs."""
    counts = uses(graph.body)
    found: dict[Operand, tuple[Factor, Operand]] = {}
    for subgraph in (graph.body, *(case for node in walk(graph.body) for case in inner(node))):
        local = set(subgraph.nodes)
        for node in subgraph.nodes:
            test = definitions.get(node.inputs[0]) if isinstance(node, Factor) and node.kind == "observe" else None
            if isinstance(test, Factor) and test.kind in ("=", "-") and counts[test.outputs[0]] == 1:
                for drawn, known in (test.inputs, test.inputs[::-1]):
                    draw = definitions.get(drawn)
                    is_lone_draw = draw in local and counts[drawn] == 1 and known not in graph.random
                    if is_lone_draw and isinstance(draw, Factor) and draw.kind == "draw":
                        found[drawn] = found[test.outputs[0]] = draw, known
    return found
