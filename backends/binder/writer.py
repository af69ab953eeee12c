"""What every part of a binder is written with: held values, case-by-case loops, guards and checks.

Both branches of a gate on a random selector are run, each under a *guard*: the truth table of the cases that reach it.
Values are computed in every case regardless. Only effects, which are weights, sites and faults, heed the guard.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

from funfer.backends.binder import case_tables, conjugates, events, linear_forms
from funfer.backends.binder.case_tables import Cases
from funfer.backends.binder.representation import SHARES, Representation
from funfer.backends.evaluator import known
from funfer.backends.evaluator.heap import Array, new_array, push, succeeded
from funfer.backends.evaluator.origins import Origins
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import INT, Operand, Type, Value, View
from funfer.backends.refusal import NoRule
from funfer.compiler.ir import imp
from funfer.runtime.abi.binding import BindFault, FailedCheck
from funfer.runtime.abi.discrete import DEAD, Role
from funfer.runtime.errors import Span

Skip: TypeAlias = Callable[[Value], None]


@dataclass(frozen=True)
class Held:
    value: Value
    shape: Representation

    @property
    def table(self) -> View:
        return View(Cases, self.value)

    @property
    def array(self) -> View:
        return View(Array, self.value)

    def item(self, position: Operand) -> Held:
        """Of an array that is not itself cased."""
        return from_word(self.array.items[position], self.shape.item)


def machine_type(shape: Representation) -> Type:
    return INT if shape.type.rank or shape.kind != "known" or shape.cased else known.TYPES[shape.type.base]


def from_word(word: Value, shape: Representation) -> Held:
    return Held(word.bits(machine_type(shape)), shape)


@dataclass(frozen=True)
class Place:
    """Where in the model code is being written, and the row of data that its operands came from."""

    span: Span
    operands: tuple[imp.Operand, ...]
    row: Operand
    origins: Origins
    is_base: bool

    @cached_property
    def origin(self) -> int:
        return self.origins.add(self.span, self.operands, is_base=self.is_base)


@dataclass
class _Attempt:
    """A case or a guarded branch, which a failed check abandons. `complain` is given the complaint's number plus 1."""

    complain: Callable[[Value], None]
    skip: Skip
    is_case: bool
    is_checked: bool = False


class Writer:
    place: Place

    def __init__(self, code: Code, binding: View, origins: Origins, is_variational: bool) -> None:
        self.is_variational = is_variational
        self.code, self.binding, self.origins = code, binding, origins
        self.guard: Value | None = None
        self._attempt: _Attempt | None = None
        self._may_have_complaints = False

    # Faults

    @contextmanager
    def failing_if(self, condition: Value) -> Iterator[None]:
        with self.code.when(condition):
            yield
            self.binding.row = self.place.row
            self.code.leave()

    def done(self, outcome: Value) -> None:
        """Stops if a subroutine has met a fault, and adds the row to it."""
        with self.failing_if(outcome == 0):
            pass

    def check(self, holds: Value, complaint: str, found: Operand = 0, limit: Operand = 0) -> None:
        """A failure in one case is an error only if that case turns out to be possible."""
        binding, value, place, attempt = self.binding, self.code.value(found), self.place, self._attempt
        origin = self.origins.add(place.span, place.operands, complaint, value.is_real)
        if attempt is None:
            with self.failing_if(~holds):
                binding.fault, binding.origin = BindFault.CHECK_FAILED, origin
                binding.found, binding.limit = value.bits(), limit
            return
        attempt.is_checked = self._may_have_complaints = True
        with self.code.when(~holds):
            attempt.complain(succeeded(_complaint(self.code, binding, origin, value.bits(), limit, place.row)))
            attempt.skip(self.code.value(True))

    def pass_over_unless(self, holds: Value) -> None:
        """Leaves the case at hand, if there is one."""
        if self._attempt and self._attempt.is_case:
            self._attempt.skip(~holds)

    @contextmanager
    def guarded(self, guard: Value) -> Iterator[None]:
        """A branch that runs if the guard holds in some case, and only as far as its first failed check."""
        code, outside, complaint = self.code, (self.guard, self._attempt, self.place), self.code.cell(0)
        with code.skippable() as skip:
            skip(case_tables.is_possible(code, View(Cases, guard)) == 0)
            self.guard, self._attempt = guard, (attempt := _Attempt(partial(setattr, complaint, "value"), skip, False))
            yield
        if attempt.is_checked:
            with code.when(complaint.value != 0):
                self.place = outside[2]
                self.mark(case_tables.constant(code, self.binding, complaint.value).address, Role.FAULT)
        self.guard, self._attempt, self.place = outside

    # Cases

    def join(self, operands: Sequence[Held]) -> View:
        tables = [operand.value for operand in operands if operand.shape.is_cased]
        return case_tables.join(self.code, self.binding, tables, self.place.origin)

    def each_case(self, joint: View, operands: Sequence[Held]) -> Iterator[tuple[Value, list[Held], Skip]]:
        """Loops over the cases of `join(operands)` in which no operand is dead."""
        code, outside, failed_checks = self.code, self._attempt, self.code.cell(0)

        def complain(number: Value, complaint: Value) -> None:
            with code.when(failed_checks.value == 0):
                failed_checks.value = case_tables.like(code, self.binding, joint).address
            View(Cases, failed_checks.value).leaves[number] = complaint

        for number in code.range(joint.size):
            with code.skippable() as skip:
                leaves, column = [], 0
                for operand in operands:
                    if operand.shape.is_cased:
                        word, column = joint.operands[column * joint.size + number], column + 1
                        skip(word == DEAD)
                    leaves.append(from_word(word, operand.shape.leaf) if operand.shape.is_cased else operand)
                self._attempt = attempt = _Attempt(partial(complain, number), skip, True)
                yield number, leaves, skip
        self._attempt = outside
        if attempt.is_checked:
            with code.when(failed_checks.value != 0):
                self.mark(failed_checks.value, Role.FAULT)

    def in_cases(self, operands: Sequence[Held], compute: Callable[..., Held]) -> Held:
        """`compute` is given the operands' leaves, and may itself return a table."""
        if not any(operand.shape.is_cased for operand in operands):
            return compute(*operands)
        joint = self.join(operands)
        for number in self.code.range(joint.size):
            joint.leaves[number] = DEAD
        for number, leaves, _ in self.each_case(joint, operands):
            result = compute(*leaves)
            joint.leaves[number] = result.value.bits()
        if result.shape.is_cased:
            return Held(
                succeeded(case_tables.flattened(self.code, self.binding, joint, self.place.origin)), result.shape
            )
        return Held(joint.address, result.shape.table)

    def effect(self, operands: Sequence[Held], role: Role, leaf: Callable[..., Operand], mark: Operand = 0) -> None:
        """Lists a table with that leaf in each case that the guard allows.

        `leaf` is first given whether there is more than one case.
        """
        guard = [] if self.guard is None else [Held(self.guard, Representation(imp.BOOL).table)]
        top, joint = self.binding.top, self.join([*operands, *guard])
        for number, leaves, skip in self.each_case(joint, [*operands, *guard]):
            if guard:
                skip(~leaves.pop().value)
            joint.leaves[number] = self.code.value(leaf(joint.count > 0, *leaves)).bits()
        self.done(case_tables.list_table(self.code, self.binding, joint, role, self.place.origin, mark))
        self.binding.top = top

    def is_conditional(self, operands: Sequence[Held]) -> bool:
        return self.guard is not None or any(operand.shape.is_cased for operand in operands)

    def weigh(self, operands: Sequence[Held], log_weight: Callable[..., Operand]) -> None:
        if self.is_conditional(operands) or self._may_have_complaints:
            self.effect(operands, Role.WEIGHT, lambda _, *leaves: log_weight(*leaves))
        else:
            self.done(
                case_tables.weigh(self.code, self.binding, self.code.value(log_weight(*operands)), self.place.origin)
            )

    def statistic(self, operands: Sequence[Held], leaf: Callable[..., Operand]) -> None:
        if self.is_conditional(operands):
            self.effect(operands, Role.STATISTIC, leaf)
        else:
            leaf(self.code.value(False), *operands)

    def mark(self, table: Value, role: Role) -> None:
        """Asks how likely the cases are whose leaf is not 0."""
        self.effect([Held(table, Representation(imp.INT).table)], role, lambda _, leaf: leaf.value)

    def length(self, array: Held) -> Value:
        return self.agreed(self.in_cases([array], lambda leaf: Held(leaf.array.length, Representation(imp.INT))))

    def agreed(self, count: Held) -> Value:
        """An array's length, which must be the same in every case."""
        if not count.shape.is_cased:
            return count.value
        found, guard = (
            self.code.cell(DEAD),
            [] if self.guard is None else [Held(self.guard, Representation(imp.BOOL).table)],
        )
        for _, leaves, skip in self.each_case(self.join([count, *guard]), [count, *guard]):
            if guard:
                skip(~leaves[1].value)
            with self.failing_if((found.value != DEAD) & (found.value != leaves[0].value)):
                self.binding.fault, self.binding.origin = BindFault.RANDOM_LENGTH, self.place.origin
            found.value = leaves[0].value
        return (found.value == DEAD).select(0, found.value)

    def gathered(self, held: Held) -> Held:
        """An array of cased scalars as a table of arrays. Anything else is returned as it is."""
        if 2 in held.shape.cased:
            raise NoRule("a matrix whose rows depend on discrete variables", self.place.span)
        if 1 not in held.shape.cased:
            return held
        shape = Representation(held.shape.type, held.shape.kind).table
        return self.in_cases(
            [held], lambda leaf: Held(succeeded(_gather(self.code, self.binding, leaf.array, self.place.origin)), shape)
        )

    # Shapes

    def as_shape(self, held: Held, shape: Representation) -> Held:
        """The same value as a location of a wider shape holds it."""
        code, binding, own = self.code, self.binding, held.shape
        if own == shape:
            return held
        if own.cased == shape.cased and (own.kind == shape.kind or own.kind in SHARES):
            return Held(held.value, shape)
        if own.is_cased:
            return self.in_cases([held], lambda leaf: self.as_shape(leaf, shape.leaf))
        if shape.is_cased:
            return Held(case_tables.constant(code, binding, self.as_shape(held, shape.leaf).value).address, shape)
        if shape.type.rank:
            copy = new_array(code, binding, held.array.length)
            for i in code.range(copy.length):
                copy.items[i] = self.as_shape(held.item(i), shape.item).value.bits()
            return Held(copy.address, shape)
        if shape.kind == "gaussian":
            return Held(linear_forms.begin(code, binding, held.value).address, shape)
        if shape.kind == "event":
            return Held(succeeded(events.certain(code, binding, held.value)), shape)
        return Held(conjugates.share(code, binding, -1, held.value), shape)


@subroutine
def _complaint(code: Code, binding: View, *facts: Operand) -> Value:
    complaint = View(FailedCheck, push(code, binding, binding.failed_checks, len(FailedCheck.fields)))
    complaint.origin, complaint.found, complaint.limit, complaint.row = facts
    return code.value(binding.failed_checks.count // len(FailedCheck.fields))


@subroutine
def _gather(code: Code, binding: View, array: View, origin: Operand) -> Value:
    joint = case_tables.join_all(code, binding, array.items, array.length, origin)
    for case in code.range(joint.size):
        leaf = new_array(code, binding, array.length)
        joint.leaves[case] = leaf.address
        for i in code.range(array.length):
            leaf.items[i] = word = joint.operands[i * joint.size + case]
            with code.when(word == DEAD):
                joint.leaves[case] = DEAD
    return joint.address
