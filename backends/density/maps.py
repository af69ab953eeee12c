"""The code of a map: the same scalar operations on each row, a vector of rows at a time.

Forwards it stores the outputs that others need. Backwards it computes its values again, and passes each *adjoint*, the
derivative of the log density by a value, from its outputs to its inputs. It adds its terms to the log density then.

The rows that pad the last vector have the last row's inputs, and pass nothing back.
"""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from funfer.backends.density import derivatives
from funfer.backends.density.emitter import TERMS
from funfer.backends.density.segments import Segment, has_limits
from funfer.backends.density.transforms import Bounded, Line, Transform
from funfer.backends.llvm.arithmetic import Real, where
from funfer.backends.llvm.code import Code
from funfer.backends.llvm.values import ID, REAL, Pointer, Type, Value, View
from funfer.compiler.ir import imp
from funfer.compiler.ir.graph import Factor, Graph
from funfer.compiler.ir.imp import Location
from funfer.runtime.abi.density import DENSITY_LANES

# What a column holds: a value, or for a factor its term or the scale of its draw.
Output: TypeAlias = Location | Factor


class Rows(NamedTuple):
    """The arguments of a segment's code. A map that is vector code has all its rows."""

    density: View
    segment: View
    first: Value
    stop: Value


def can_be_centred(factor: Factor, graph: Graph) -> bool:
    return factor.kind == "latent" and factor.detail[0] == "line" and not graph.random.isdisjoint(factor.inputs)


def outputs_of(segment: Segment, graph: Graph) -> list[Output]:
    if segment.kind != "map":
        return list(segment.factors[0].outputs)
    return [*segment.stored, *(one for one in segment.factors if one.kind in TERMS or can_be_centred(one, graph))]


def draws_of(segment: Segment) -> list[Factor]:
    return [factor for factor in segment.factors if factor.kind == "latent"]


class MapWriter:
    """In a branch not taken, an adjoint of 0 may meet a derivative that is no number. `is_guarded` gives 0 there."""

    def __init__(self, code: Code, rows: Rows, segment: Segment, graph: Graph, is_guarded: bool) -> None:
        self._code, self._rows, self._segment, self._graph = code, rows, segment, graph
        # A limit may be an earlier row's draw.
        is_scalar = segment.is_outermost or segment.is_serial or any(map(has_limits, segment.factors))
        self._lanes = 1 if is_scalar else DENSITY_LANES
        self._type, self._is_guarded = Type(REAL.scalar, self._lanes), is_guarded or is_scalar
        self._density, table = rows.density, rows.segment
        self._values_at, self._adjoints_at = self._density.values, self._density.adjoints
        self._keeps_terms = self._density.keeps_terms != 0
        self._columns = {x: table.columns[k] for k, x in enumerate(segment.inputs)}
        self._consecutive = {x: table.consecutive[k] for k, x in enumerate(segment.inputs)}
        self._outputs = {output: table.outputs[k] for k, output in enumerate(outputs_of(segment, graph))}
        self._coordinates = {draw: table.coordinates[k] for k, draw in enumerate(draws_of(segment))}
        self._uniform: dict[imp.Operand, Value] = {
            x: self._uniform_value(x) for x in segment.inputs if x in segment.uniform
        }

    def _is_active(self, operand: imp.Operand) -> bool:
        return operand in self._graph.random

    def _slots(self, operand: Location) -> Pointer:
        return Pointer.at(self._columns[operand], ID)

    def _uniform_value(self, operand: Location) -> Value:
        if self._is_active(operand):
            return self._code.value(self._values_at[self._slots(operand)[0]], self._type)
        return self._code.value(Pointer.at(self._columns[operand], REAL)[0], self._type)

    def _each_row(self, is_backward: bool) -> Iterator[None]:
        """Sets `_row`, and the mask `_is_real` of the lanes that are not padding."""
        code, (_, _, first, stop) = self._code, self._rows
        if self._lanes == 1:
            for self._row in code.range(stop - 1, first - 1, -1) if is_backward else code.range(first, stop):
                self._is_real: Value | bool = True
                yield
            return
        for row in code.range(first, stop, self._lanes):
            self._row = row
            self._is_real = code.vector(range(self._lanes)) < (stop - self._row).to(REAL)
            yield

    def _at(self, array: Pointer, first: Value) -> Pointer:
        """This row's lanes of a column."""
        return (array + (first + self._row)).lanes(self._lanes)

    def _vector(self, x: Real) -> Value:
        return self._code.value(x, self._type)

    def _masked(self, x: Real) -> Value:
        return self._vector(where(self._is_real, self._vector(x), 0.0))

    # Forwards

    def _load(self, operand: Location) -> Value:
        code = self._code
        if not self._is_active(operand):
            return self._at(Pointer.at(self._columns[operand], REAL), code.value(0))[0]
        slots = self._slots(operand) + self._row
        if self._lanes == 1:
            return code.value(self._values_at[slots[0]])
        loaded = code.cell(0.0, self._type)
        for is_consecutive in code.either(self._consecutive[operand] >= 0):
            if is_consecutive:
                # What follows the last row belongs to another column, and may be any number.
                lanes = self._at(self._values_at, self._consecutive[operand])[0]
                loaded.value = where(self._is_real, lanes, self._vector(lanes.lane(0)))
                continue
            gathered = self._vector(0.0)
            for lane in range(self._lanes):
                gathered = gathered.with_lane(lane, self._values_at[slots[lane]])
            loaded.value = gathered
        return loaded.value

    def _arguments(self, factor: Factor) -> list[Value]:
        return [self._values[x] if isinstance(x, Location) else self._vector(float(x.value)) for x in factor.inputs]

    def _compute(self, is_backward: bool) -> None:
        """Fills `_values`. Backwards, what has been stored is loaded."""
        self._values = self._uniform | {x: self._load(x) for x in self._segment.inputs if x not in self._uniform}
        self._transforms: dict[Factor, tuple[Transform, Value]] = {}
        for factor in self._segment.factors:
            if factor.output is None:
                continue
            arguments = self._arguments(factor)
            if factor.kind == "latent":
                transform = self._transform(factor, arguments)
                self._transforms[factor] = transform, self._coordinate(factor, transform, may_invert=not is_backward)
            if is_backward and factor.output in self._outputs:
                value: Real = self._at(self._values_at, self._outputs[factor.output])[0]
            elif factor.kind == "latent":
                value = transform.value(self._transforms[factor][1])
            else:
                value = derivatives.value(factor, arguments)
            self._values[factor.output] = self._vector(value)

    def _transform(self, draw: Factor, arguments: list[Value]) -> Transform:
        if draw.detail[0] == "bounded":
            return Bounded(arguments)
        location, scale = arguments
        if not can_be_centred(draw, self._graph):
            return Line(location, scale, None)
        return Line(location, scale, self._at(self._density.centring, self._coordinates[draw])[0])

    def _coordinate(self, draw: Factor, transform: Transform, may_invert: bool) -> Value:
        place = self._at(self._density.position, self._coordinates[draw])
        if may_invert:
            with self._code.when(self._density.is_inverting != 0):
                inverse = self._vector(
                    transform.coordinate(self._at(self._density.targets, self._coordinates[draw])[0])
                )
                is_found = abs(inverse) < float("inf")
                place[0] = self._vector(where(self._is_real, is_found.select(inverse, place[0]), place[0]))
        return self._masked(place[0])

    def forward(self) -> None:
        for _ in self._each_row(is_backward=False):
            self._compute(is_backward=False)
            for output, first in self._outputs.items():
                # A draw's factor stands for its scale.
                stored = self._values[output] if isinstance(output, Location) else self._arguments(output)[1]
                self._at(self._values_at, first)[0] = stored

    # Backwards

    def backward(self) -> None:
        code, segment = self._code, self._segment
        total = code.cell(0.0, self._type)
        sums = {x: code.cell(0.0, self._type) for x in segment.inputs if x in segment.uniform and self._is_active(x)}
        for _ in self._each_row(is_backward=True):
            self._compute(is_backward=True)
            self._adjoints: dict[imp.Operand, Real] = {
                x: self._at(self._adjoints_at, self._outputs[x])[0] for x in segment.stored
            }
            for factor in reversed(segment.factors):
                if (term := self._pull(factor)) is not None:
                    total.value += self._masked(term)
            for x in segment.inputs:
                if x in sums and x in self._adjoints:
                    sums[x].value += self._masked(self._adjoints[x])
                elif x in self._adjoints:
                    self._scatter(x, self._masked(self._adjoints[x]))
        for x, adjoint in sums.items():
            self._adjoints_at[self._slots(x)[0]] += adjoint.value.total()
        self._density.log_density += total.value.total()

    def _add_adjoint(self, operand: imp.Operand, adjoint: Real) -> None:
        if self._is_active(operand):
            self._adjoints[operand] = self._adjoints[operand] + adjoint if operand in self._adjoints else adjoint

    def _pull(self, factor: Factor) -> Real | None:
        """Passes the factor's adjoint to its inputs. Returns what it adds to the log density, if anything."""
        arguments = self._arguments(factor)
        if factor.output is None:
            self._add_adjoint(factor.inputs[0], 1.0)
            with self._code.when(self._keeps_terms):
                self._at(self._values_at, self._outputs[factor])[0] = arguments[0]
            return arguments[0]
        if factor.kind == "latent":
            transform, u = self._transforms[factor]
            pulled = transform.pulled(u, self._vector(self._adjoints[factor.output]))
            self._at(self._density.gradient, self._coordinates[factor])[0] += self._masked(pulled.by_coordinate)
            for operand, adjoint in zip(factor.inputs, pulled.by_inputs, strict=True):
                self._add_adjoint(operand, adjoint)
            return pulled.log_jacobian
        if factor.output in self._adjoints:
            adjoint = self._adjoints[factor.output]
            wanted = [place for place, operand in enumerate(factor.inputs) if self._is_active(operand)]
            partials = derivatives.partials(factor, arguments, self._values[factor.output], wanted)
            for place, partial in zip(wanted, partials, strict=True):
                if isinstance(partial, Value) or partial != 0.0:
                    self._add_adjoint(factor.inputs[place], self._product(adjoint, partial))
        return None

    def _product(self, adjoint: Real, partial: Real) -> Real:
        if not (self._is_guarded and isinstance(adjoint, Value) and isinstance(partial, Value)):
            return adjoint * partial
        return ((adjoint == 0.0) | (partial == 0.0)).select(0.0, adjoint * partial)

    def _scatter(self, operand: Location, adjoint: Value) -> None:
        slots = self._slots(operand) + self._row
        if self._lanes == 1:
            self._adjoints_at[slots[0]] += adjoint
            return
        for is_consecutive in self._code.either(self._consecutive[operand] >= 0):
            if is_consecutive:
                self._at(self._adjoints_at, self._consecutive[operand])[0] += adjoint
                continue
            for lane in range(self._lanes):
                self._adjoints_at[slots[lane]] += adjoint.lane(lane)
