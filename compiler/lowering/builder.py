"""Appending Imp statements, with repeated computations shared."""

from collections import ChainMap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from funfer.compiler.ir import imp
from funfer.compiler.lowering import leaves
from funfer.compiler.lowering.leaves import Distributions, Value
from funfer.runtime.errors import InferenceError, Span

MAX_STEPS = 200_000

_Computation: TypeAlias = tuple[str, tuple[imp.Operand, ...], tuple[str, ...]]


class NotFirstOrder(InferenceError):
    def __init__(self, what: str, span: Span) -> None:
        hint = "a factor graph needs a first-order program, whose loops are `for` and the functions of `Array`"
        super().__init__(f"{what}, so the program has no factor graph", span, hint)


class TooMuchInlining(InferenceError):
    def __init__(self, limit: str, span: Span) -> None:
        hint = "repeat work with `for`, `Array.fold` or `Array.scan`, which are never unrolled"
        super().__init__(f"inlining the functions gives more than {limit}", span, hint)


class Builder:
    """`span` and `name` are those of the Fun binding being lowered."""

    def __init__(self, span: Span) -> None:
        self.span, self.name = span, ""
        self.statements: list[imp.Statement] = []
        self._computed: ChainMap[_Computation, imp.Location] = ChainMap()
        self._steps = 0

    def spend(self, steps: int) -> None:
        """An operation on a compound value costs a step per leaf."""
        self._steps += steps
        if self._steps > MAX_STEPS:
            raise TooMuchInlining(f"{MAX_STEPS:,} operations", self.span)

    def location(self, type: imp.Type) -> imp.Location:
        return imp.Location(self.name, type)

    def assign(self, op: str, *operands: imp.Operand, detail: tuple[str, ...] = ()) -> imp.Operand:
        key = (op, operands, detail)
        if key not in self._computed:
            self._computed[key] = target = self.location(imp.assigned_type(op, operands))
            self.statements.append(imp.Assign(target, op, operands, self.span, detail))
        return self._computed[key]

    def observe(self, operand: imp.Operand) -> None:
        self.spend(1)
        self.statements.append(imp.Observe(operand, self.span))

    @contextmanager
    def _inside(self, statements: list[imp.Statement]) -> Iterator[None]:
        outside = self.statements, self._computed, self.span, self.name
        self.statements, self._computed = statements, self._computed.new_child()
        yield
        self.statements, self._computed, self.span, self.name = outside

    def _block(self, body: Callable[[], Value]) -> tuple[list[imp.Statement], Value]:
        statements: list[imp.Statement] = []
        with self._inside(statements):
            value = body()
        self.spend(leaves.size(value))
        return statements, value

    def branch(self, condition: imp.Operand, then: Callable[[], Value], otherwise: Callable[[], Value]) -> Value:
        if isinstance(condition, imp.Constant):
            return then() if condition.value else otherwise()
        (first, yes), (second, no) = self._block(then), self._block(otherwise)
        with self._inside(second):
            yes, no = self.align([yes, no])
        pairs = list(zip(leaves.leaves(yes), leaves.leaves(no), strict=True))
        joined = {pair: self.location(pair[0].type) for pair in pairs if pair[0] != pair[1]}
        blocks = (imp.Block(tuple(s), tuple(pair[i] for pair in joined)) for i, s in enumerate((first, second)))
        self.statements.append(imp.If(tuple(joined.values()), condition, next(blocks), next(blocks), self.span))
        return leaves.with_leaves(yes, (joined.get(pair, pair[0]) for pair in pairs))

    def comprehension(self, count: imp.Operand, name: str, body: Callable[[imp.Operand], Value]) -> Value:
        position = imp.Location(name, imp.INT)
        statements, item = self._block(lambda: body(position))
        self._refuse_functions(item, "an array holds functions")
        block = imp.Block(tuple(statements), tuple(leaves.leaves(item)))
        targets = tuple(self.location(value.type.array) for value in block.values)
        self.statements.append(imp.Loop(targets, "for", count, position, (), (), block, self.span))
        return leaves.with_leaves(item, targets)

    def chain(
        self,
        repetition: imp.Repetition,
        count: imp.Operand,
        names: tuple[str, str],
        start: Value,
        step: Callable[[imp.Operand, Value], Value],
    ) -> Value:
        """`names` are the position's and the state's."""
        self._refuse_functions(start, "a function is passed from step to step")
        position, starts = imp.Location(names[0], imp.INT), tuple(leaves.leaves(start))
        states = tuple(imp.Location(names[1], value.type) for value in starts)
        statements, following = self._block(lambda: step(position, leaves.with_leaves(start, states)))
        if [d.parameterisations for d in leaves.parameterisations_in(start)] != [
            d.parameterisations for d in leaves.parameterisations_in(following)
        ]:
            raise NotFirstOrder("a distribution changes its family from step to step", self.span)
        block = imp.Block(tuple(statements), tuple(leaves.leaves(following)))
        targets = tuple(self.location(s.type.array if repetition == "scan" else s.type) for s in states)
        self.statements.append(imp.Loop(targets, repetition, count, position, states, starts, block, self.span))
        return leaves.with_leaves(start, targets)

    def array(self, items: list[Value]) -> Value:
        self._refuse_functions(items[0], "an array holds functions")
        self.spend(len(items) * (leaves.size(items[0]) - 1))
        items = self.align(items)
        columns = zip(*map(leaves.leaves, items), strict=True)
        return leaves.with_leaves(items[0], [self.assign("array", *column) for column in columns])

    def length(self, array: Value) -> imp.Operand:
        return self.assign("length", next(leaves.leaves(array)))

    def item(self, array: Value, position: imp.Operand) -> Value:
        self.spend(leaves.size(array))
        checked = self.assign("position", position, self.length(array))
        return leaves.map_leaves(lambda leaf: self.assign("item", leaf, checked), array)

    def align(self, values: list[Value]) -> list[Value]:
        """Values of one type, given one tree: each distribution makes room for the families of the others."""
        tuples = [value for value in values if isinstance(value, tuple)]
        choices = [value for value in values if isinstance(value, Distributions)]
        if any(tuples):
            return list(zip(*(self.align(list(parts)) for parts in zip(*tuples, strict=True)), strict=True))
        if choices and any(choice.parameterisations != choices[0].parameterisations for choice in choices):
            return self._merge(choices)
        if isinstance(values[0], leaves.Closure) and any(value is not values[0] for value in values):
            raise NotFirstOrder("a branch chooses between functions", self.span)
        return values

    def _merge(self, choices: list[Distributions]) -> list[Value]:
        """Lists each parameterisation once. The first choice keeps its positions, so it needs no statement."""
        if choices[0].which.type.rank:
            raise NotFirstOrder("arrays of distributions of different families meet", self.span)
        held = [dict(zip(choice.parameterisations, choice.arguments, strict=True)) for choice in choices]
        zeros = {s: leaves.map_leaves(lambda v: leaves.zero(v.type), a) for own in held for s, a in own.items()}
        parameterisations = tuple(zeros)
        merged: list[Value] = []
        for choice, own in zip(choices, held, strict=True):
            which, moved = choice.which, [imp.Constant(parameterisations.index(s), imp.INT) for s in own]
            if isinstance(which, imp.Constant):
                which = moved[int(which.value)]
            elif choice.parameterisations != parameterisations[: len(own)]:
                [which] = leaves.leaves(self.item(self.assign("array", *moved), which))
            merged.append(Distributions(which, parameterisations, tuple((zeros | own).values())))
        return merged

    def _refuse_functions(self, value: Value, what: str) -> None:
        if leaves.holds_function(value):
            raise NotFirstOrder(what, self.span)
