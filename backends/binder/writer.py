"""What every part of a binder is written with: staged values, loops over cases, guards and checks.

A value that depends on discrete variables is a table with one *leaf* for each *case* of those variables, and an
operation on it is done in every case.

Both branches of a gate on a random selector are run, each under a *guard*: the truth table of the cases that reach it.
Values are computed in every case regardless. Only effects, which are weights, sites and faults, heed the guard.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeAlias

from funfer.backends.binder import case_tables, conjugates, events, linear_forms
from funfer.backends.binder.case_tables import CaseTable
from funfer.backends.binder.representation import CONJUGATE_KINDS, Representation
from funfer.backends.evaluator import known
from funfer.backends.evaluator.heap import HeapArray, new_array, push, succeeded
from funfer.backends.evaluator.origins import Origins
from funfer.backends.llvm.code import Code, subroutine
from funfer.backends.llvm.values import INT, Operand, Type, Value, View
from funfer.backends.refusal import NoRule
from funfer.compiler.ir import imp
from funfer.runtime.abi.binding import BindFault, FailedCheck
from funfer.runtime.abi.discrete import DEAD, Role
from funfer.runtime.errors import Span
from funfer.runtime.locks import cached_property

SkipIf: TypeAlias = Callable[[Value], None]

KNOWN_BOOL, KNOWN_INT, KNOWN_REAL = Representation(imp.BOOL), Representation(imp.INT), Representation(imp.REAL)


@dataclass(frozen=True)
class Staged:
    """A value of the model. Its `representation` is known while the binder is written, and its `value` when it runs."""

    value: Value
    representation: Representation

    @property
    def kind(self) -> str:
        return self.representation.kind

    @property
    def is_cased(self) -> bool:
        return self.representation.is_cased

    @property
    def table(self) -> View:
        return View(CaseTable, self.value)

    @property
    def array(self) -> View:
        return View(HeapArray, self.value)

    def item(self, position: Operand) -> Staged:
        """Of an array that is not itself cased."""
        return from_word(self.array.items[position], self.representation.item)


def machine_type(representation: Representation) -> Type:
    """Anything but a known scalar is an address."""
    is_known_scalar = representation.kind == "known" and not representation.type.rank and not representation.cased
    return known.TYPES[representation.type.base] if is_known_scalar else INT


def from_word(word: Value, representation: Representation) -> Staged:
    return Staged(word.bits(machine_type(representation)), representation)


@dataclass(frozen=True)
class SourcePlace:
    """Where in the model code is being written, and the row of data that its operands came from."""

    span: Span
    operands: tuple[imp.Operand, ...]
    row: Operand
    origins: Origins
    is_base: bool

    @cached_property
    def origin(self) -> int:
        """The number by which sites and faults name this place."""
        return self.origins.add(self.span, self.operands, is_base=self.is_base)


class CaseAtHand(NamedTuple):
    """One turn of a loop over cases: the operands' values in it, and the way to leave it early."""

    number: Value
    leaves: list[Staged]
    skip_if: SkipIf


@dataclass
class _Attempt:
    """A case or a guarded branch, which a failed check abandons. `note_failure` takes that check's number plus 1."""

    note_failure: Callable[[Value], None]
    skip_if: SkipIf
    is_case: bool
    has_checks: bool = False


class BinderWriter:
    place: SourcePlace

    def __init__(self, code: Code, binding: View, origins: Origins, is_variational: bool) -> None:
        self.is_variational = is_variational
        self.code, self.binding, self.origins = code, binding, origins
        self.guard: Value | None = None
        self.keeps_links_short = False  # inside a chain, as `chains` describes
        self._attempt: _Attempt | None = None
        self._may_have_failed_checks = False

    # Faults

    @contextmanager
    def failing_if(self, condition: Value) -> Iterator[None]:
        """The block describes the fault, and then the binder stops."""
        with self.code.when(condition):
            yield
            self.binding.row = self.place.row
            self.code.leave()

    def stop_on_fault(self, outcome: Value) -> None:
        """Stops if a subroutine has met a fault, and adds the row to it."""
        with self.failing_if(outcome == 0):
            pass

    def check(self, holds: Value, complaint: str, found: Operand = 0, limit: Operand = 0) -> None:
        """A failure in one case is an error only if that case turns out to be possible, so it is kept for later."""
        code, binding, place, attempt = self.code, self.binding, self.place, self._attempt
        found = code.value(found)
        origin = self.origins.add(place.span, place.operands, complaint, found.is_real)
        if attempt is None:
            with self.failing_if(~holds):
                binding.fault, binding.origin = BindFault.CHECK_FAILED, origin
                binding.found, binding.limit = found.bits(), limit
            return
        attempt.has_checks = self._may_have_failed_checks = True
        with code.when(~holds):
            attempt.note_failure(succeeded(_add_failed_check(code, binding, origin, found.bits(), limit, place.row)))
            attempt.skip_if(code.value(True))

    def pass_over_unless(self, holds: Value) -> None:
        """Leaves the case at hand, if there is one."""
        if self._attempt and self._attempt.is_case:
            self._attempt.skip_if(~holds)

    @contextmanager
    def guarded(self, guard: Value) -> Iterator[None]:
        """A branch that runs if the guard holds in some case, and only as far as its first failed check."""
        code, failure = self.code, self.code.cell(0)
        outer_guard, outer_attempt, outer_place = self.guard, self._attempt, self.place
        with code.skippable() as skip_if:
            skip_if(case_tables.is_possible(code, View(CaseTable, guard)) == 0)
            attempt = _Attempt(partial(setattr, failure, "value"), skip_if, is_case=False)
            self.guard, self._attempt = guard, attempt
            yield
        self.place = outer_place
        if attempt.has_checks:
            with code.when(failure.value != 0):
                self._report_failures(case_tables.constant(code, self.binding, failure.value).address)
        self.guard, self._attempt = outer_guard, outer_attempt

    def _report_failures(self, table: Value) -> None:
        """Asks the sweeps how likely the cases are in which a check failed."""
        self.effect([Staged(table, KNOWN_INT.table)], Role.FAULT, lambda _, failure: failure.value)

    # Cases

    def join(self, operands: Sequence[Staged]) -> View:
        """A blank table over the variables of all the operands."""
        tables = [operand.value for operand in operands if operand.is_cased]
        return case_tables.join(self.code, self.binding, tables, self.place.origin)

    def each_case(self, joint: View, operands: Sequence[Staged]) -> Iterator[CaseAtHand]:
        """Loops over the cases of `join(operands)` in which no operand is dead."""
        code, outer_attempt = self.code, self._attempt
        failures = code.cell(0)  # the address of a table, which is made at the first failure

        def note_failure(case: Value, failure: Value) -> None:
            with code.when(failures.value == 0):
                failures.value = case_tables.zeros_like(code, self.binding, joint).address
            View(CaseTable, failures.value).leaves[case] = failure

        for case in code.range(joint.size):
            with code.skippable() as skip_if:
                leaves = list(_leaves_in(case, joint, operands, skip_if))
                attempt = self._attempt = _Attempt(partial(note_failure, case), skip_if, is_case=True)
                yield CaseAtHand(case, leaves, skip_if)
        self._attempt = outer_attempt
        if attempt.has_checks:
            with code.when(failures.value != 0):
                self._report_failures(failures.value)

    def _with_guard(self, operands: Sequence[Staged]) -> list[Staged]:
        return [*operands] if self.guard is None else [*operands, Staged(self.guard, KNOWN_BOOL.table)]

    def _each_allowed_case(self, joint: View, operands: Sequence[Staged]) -> Iterator[CaseAtHand]:
        """As `each_case` for the join of `_with_guard(operands)`, but only where the guard holds."""
        is_guarded = self.guard is not None
        for case in self.each_case(joint, self._with_guard(operands)):
            if is_guarded:
                case.skip_if(~case.leaves.pop().value)
            yield case

    def in_cases(self, operands: Sequence[Staged], compute: Callable[..., Staged]) -> Staged:
        """`compute` is given the operands' leaves, and may itself return a table."""
        if not any(operand.is_cased for operand in operands):
            return compute(*operands)
        joint = self.join(operands)
        for number in self.code.range(joint.size):
            joint.leaves[number] = DEAD
        for case in self.each_case(joint, operands):
            result = compute(*case.leaves)
            joint.leaves[case.number] = result.value.bits()
        if result.is_cased:
            flat = succeeded(case_tables.flattened(self.code, self.binding, joint, self.place.origin))
            return Staged(flat, result.representation)
        return Staged(joint.address, result.representation.table)

    # Effects

    def effect(self, operands: Sequence[Staged], role: Role, leaf: Callable[..., Operand], mark: Operand = 0) -> None:
        """Adds a factor table with that leaf in each case that the guard allows, and 0 in the others.

        `leaf` is given whether there is more than one case, and then the operands' leaves.
        """
        heap_top = self.binding.top
        joint = self.join(self._with_guard(operands))
        for case in self._each_allowed_case(joint, operands):
            joint.leaves[case.number] = self.code.value(leaf(joint.count > 0, *case.leaves)).bits()
        self.stop_on_fault(case_tables.add_factor_table(self.code, self.binding, joint, role, self.place.origin, mark))
        self.binding.top = heap_top

    def is_conditional(self, operands: Sequence[Staged]) -> bool:
        """Whether an effect of these operands may differ between cases."""
        return self.guard is not None or any(operand.is_cased for operand in operands)

    def weigh(self, operands: Sequence[Staged], log_weight: Callable[..., Operand]) -> None:
        """A weight of zero ends the binding, unless an earlier check may have failed: that error would come first."""
        if self.is_conditional(operands) or self._may_have_failed_checks:
            self.effect(operands, Role.WEIGHT, lambda _, *leaves: log_weight(*leaves))
        else:
            own = self.code.value(log_weight(*operands))
            self.stop_on_fault(case_tables.weigh(self.code, self.binding, own, self.place.origin))

    def conjugate_effect(self, operands: Sequence[Staged], leaf: Callable[..., Operand]) -> None:
        """As `effect`, for a `leaf` that adds sufficient statistics, and counts them itself if there is one case."""
        if self.is_conditional(operands):
            self.effect(operands, Role.STATISTIC, leaf)
        else:
            leaf(self.code.value(False), *operands)

    # Arrays

    def length(self, array: Staged) -> Value:
        return self.agreed(self.in_cases([array], lambda leaf: Staged(leaf.array.length, KNOWN_INT)))

    def agreed(self, count: Staged) -> Value:
        """An array's length, which must be the same in every case that the guard allows."""
        if not count.is_cased:
            return count.value
        found = self.code.cell(DEAD)
        for case in self._each_allowed_case(self.join(self._with_guard([count])), [count]):
            [own] = case.leaves
            with self.failing_if((found.value != DEAD) & (found.value != own.value)):
                self.binding.fault, self.binding.origin = BindFault.RANDOM_LENGTH, self.place.origin
            found.value = own.value
        return (found.value == DEAD).select(0, found.value)

    def gathered(self, staged: Staged) -> Staged:
        """An array of cased scalars as a table of arrays. Anything else is returned as it is."""
        own = staged.representation
        if 2 in own.cased:
            raise NoRule("a matrix whose rows depend on discrete variables", self.place.span)
        if 1 not in own.cased:
            return staged

        def gather(leaf: Staged) -> Staged:
            table = succeeded(_gather(self.code, self.binding, leaf.array, self.place.origin))
            return Staged(table, Representation(own.type, own.kind).table)

        return self.in_cases([staged], gather)

    # Representations

    def converted(self, staged: Staged, wanted: Representation) -> Staged:
        """The same value in a wider representation, such as a known real as a linear form without terms."""
        code, binding, own = self.code, self.binding, staged.representation
        if own == wanted:
            return staged
        if own.cased == wanted.cased and (own.kind == wanted.kind or own.kind in CONJUGATE_KINDS):
            return Staged(staged.value, wanted)
        if own.is_cased:
            return self.in_cases([staged], lambda leaf: self.converted(leaf, wanted.leaf))
        if wanted.is_cased:
            leaf = self.converted(staged, wanted.leaf)
            return Staged(case_tables.constant(code, binding, leaf.value).address, wanted)
        if wanted.type.rank:
            copy = new_array(code, binding, staged.array.length)
            for i in code.range(copy.length):
                copy.items[i] = self.converted(staged.item(i), wanted.item).value.bits()
            return Staged(copy.address, wanted)
        return Staged(self._as_random(staged.value, wanted.kind), wanted)

    def _as_random(self, known_value: Value, kind: str) -> Value:
        if kind == "gaussian":
            return linear_forms.begin(self.code, self.binding, known_value).address
        if kind == "event":
            return succeeded(events.certain(self.code, self.binding, known_value))
        if kind in CONJUGATE_KINDS:
            return conjugates.new_value(self.code, self.binding, conjugates.NO_COMPONENT, known_value)
        raise ValueError(f"no value can be widened to the kind `{kind}`")


def _leaves_in(case: Value, joint: View, operands: Sequence[Staged], skip_if: SkipIf) -> Iterator[Staged]:
    column = 0
    for operand in operands:
        if operand.is_cased:
            word = case_tables.joined_leaf(joint, column, case)
            column += 1
            skip_if(word == DEAD)
            yield from_word(word, operand.representation.leaf)
        else:
            yield operand


@subroutine
def _add_failed_check(code: Code, binding: View, origin: Operand, found: Value, limit: Operand, row: Operand) -> Value:
    """Returns its number plus 1."""
    failed = View(FailedCheck, push(code, binding, binding.failed_checks, len(FailedCheck.fields)))
    failed.origin, failed.found, failed.limit, failed.row = origin, found, limit, row
    return code.value(binding.failed_checks.count // len(FailedCheck.fields))


@subroutine
def _gather(code: Code, binding: View, array: View, origin: Operand) -> Value:
    """From an array of tables, the table of arrays. A case is dead if any item is."""
    joint = case_tables.join_all(code, binding, array.items, array.length, origin)
    for case in code.range(joint.size):
        leaf = new_array(code, binding, array.length)
        joint.leaves[case] = leaf.address
        for i in code.range(array.length):
            word = case_tables.joined_leaf(joint, i, case)
            leaf.items[i] = word
            with code.when(word == DEAD):
                joint.leaves[case] = DEAD
    return joint.address
